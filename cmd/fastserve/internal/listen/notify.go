package listen

import (
	"net"
	"os"
	"time"
)

// notifyTimeout keeps a service manager that has stopped reading from holding up a drain.
const notifyTimeout = time.Second

// Notify tells the service manager of a state such as "READY=1", as sd_notify(3)
// does. It does nothing if there is none.
func Notify(state string) error {
	address := os.Getenv("NOTIFY_SOCKET") // package net takes a leading "@" as systemd means it
	if address == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetWriteDeadline(time.Now().Add(notifyTimeout))
	_, err = conn.Write([]byte(state))
	return err
}
