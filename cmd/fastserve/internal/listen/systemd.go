package listen

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
)

// firstActivatedFD is SD_LISTEN_FDS_START of sd_listen_fds(3).
const firstActivatedFD = 3

// Socket is a listener that the service manager opened.
type Socket struct {
	Name     string // the socket unit's FileDescriptorName
	Listener net.Listener
}

// Activated takes over the sockets passed by systemd's socket activation, if
// any. Call it once.
func Activated() ([]Socket, error) {
	if os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) {
		return nil, nil // none, or meant for a parent process
	}
	count, err := strconv.ParseUint(os.Getenv("LISTEN_FDS"), 10, 16)
	if err != nil {
		return nil, fmt.Errorf("socket activation: LISTEN_FDS is %q, not a count", os.Getenv("LISTEN_FDS"))
	}
	names := strings.Split(os.Getenv("LISTEN_FDNAMES"), ":")
	var sockets []Socket
	for i := range int(count) {
		var s Socket
		if i < len(names) {
			s.Name = names[i]
		}
		if s.Listener, err = adopt(firstActivatedFD + i); err != nil {
			return nil, fmt.Errorf("socket activation: descriptor %d: %w; the socket unit needs ListenStream= and Accept=no", firstActivatedFD+i, err)
		}
		sockets = append(sockets, s)
	}
	return sockets, nil
}
