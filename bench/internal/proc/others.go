package proc

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const userHz = 100 // the unit of /proc/stat, on every architecture that Go supports

var epoch = time.Now()

// OthersTime returns a clock that advances while cpus are neither idle nor working for this
// process, its finished children or the given running ones. Time that a hypervisor steals counts too.
func OthersTime(cpus CPUs, ours ...*Process) (time.Duration, error) {
	stat, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, err
	}
	total := time.Since(epoch) * time.Duration(len(cpus))
	for line := range strings.Lines(string(stat)) {
		var cpu, user, nice, system, idle, ioWait int
		_, err := fmt.Sscanf(line, "cpu%d %d %d %d %d %d", &cpu, &user, &nice, &system, &idle, &ioWait)
		if err == nil && !strings.HasPrefix(line, "cpu ") && slices.Contains(cpus, cpu) {
			total -= time.Duration(idle+ioWait) * time.Second / userHz
		}
	}
	for _, who := range []int{unix.RUSAGE_SELF, unix.RUSAGE_CHILDREN} {
		var usage unix.Rusage
		if err := unix.Getrusage(who, &usage); err != nil {
			return 0, err
		}
		total -= time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	for _, p := range ours {
		used, err := p.CPUTime()
		if err != nil {
			return 0, err
		}
		total -= used
	}
	return total, nil
}
