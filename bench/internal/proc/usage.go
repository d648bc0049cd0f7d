package proc

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// CPUTime returns the user and system time of every thread of the process and its live workers.
// It reads the scheduler's nanosecond clock: the 10 ms ticks in /proc/PID/stat are too coarse for short runs.
func (p *Process) CPUTime() (time.Duration, error) {
	ns, err := p.sum(func(pid int) (int64, error) {
		const cpuClockSched = 2 // the clock ID is built as clock_getcpuclockid(3) builds it
		var ts unix.Timespec
		err := unix.ClockGettime(int32(^pid<<3|cpuClockSched), &ts)
		return ts.Nano(), err
	})
	return time.Duration(ns), err
}

// CPUDuring returns the CPU time that the process uses while f runs.
func (p *Process) CPUDuring(f func() error) (time.Duration, error) {
	before, err := p.CPUTime()
	if err != nil {
		return 0, err
	}
	if err := f(); err != nil {
		return 0, err
	}
	after, err := p.CPUTime()
	return after - before, err
}

// RSS returns the resident bytes of the process and its workers, counted page by page.
func (p *Process) RSS() (int64, error) {
	return p.sum(func(pid int) (int64, error) { return Kilobytes(fmt.Sprintf("/proc/%d/smaps_rollup", pid), "Rss") })
}

// PeakRSS returns the sum of the highest resident sizes that the process and its workers have had.
func (p *Process) PeakRSS() (int64, error) {
	return p.sum(func(pid int) (int64, error) { return Kilobytes(fmt.Sprintf("/proc/%d/status", pid), "VmHWM") })
}

// Descriptors returns how many file descriptors the process and its workers have open.
func (p *Process) Descriptors() (int64, error) {
	return p.sum(func(pid int) (int64, error) {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
		return int64(len(entries)), err
	})
}

// LimitDescriptors lowers the number of file descriptors that the process may have open.
func (p *Process) LimitDescriptors(n uint64) error {
	return unix.Prlimit(p.pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: n, Max: n}, nil)
}

// sum adds up one reading over the process group.
func (p *Process) sum(read func(pid int) (int64, error)) (int64, error) {
	if !p.running() {
		return 0, fmt.Errorf("%s has exited\n%s", p.name, p.Output())
	}
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return 0, err
	}
	var total int64
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if group, err := unix.Getpgid(pid); err != nil || group != p.pid {
			continue
		}
		n, err := read(pid)
		if err != nil {
			return 0, fmt.Errorf("%s: process %d: %w", p.name, pid, err)
		}
		total += n
	}
	return total, nil
}

// Field returns the value on the first "key: value" line of a file such as /proc/cpuinfo.
func Field(path, key string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(text)) {
		if k, v, _ := strings.Cut(line, ":"); strings.TrimSpace(k) == key {
			return strings.TrimSpace(v), nil
		}
	}
	return "", fmt.Errorf("%s has no %s", path, key)
}

// Kilobytes returns, in bytes, a "key: N kB" line of a file such as /proc/meminfo.
func Kilobytes(path, key string) (int64, error) {
	v, err := Field(path, key)
	if err != nil {
		return 0, err
	}
	n, err := strconv.ParseInt(strings.TrimSuffix(v, " kB"), 10, 64)
	return n << 10, err
}
