//go:build linux

package faults

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"
	"unsafe"

	"github.com/valyala/fasthttp"
	"golang.org/x/sys/unix"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func serveFile(t *testing.T, tr kit.Transport, content string, mode int) *server {
	path := filepath.Join(t.TempDir(), "file")
	kit.Check(t, os.WriteFile(path, []byte(content), 0o600))
	return start(t, tr, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		if file, err := os.OpenFile(path, mode, 0); err == nil {
			ctx.SetBodyStream(file, len(content))
		}
	}})
}

func TestFileThatCannotBeReadIsLogged(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := serveFile(t, tr, filler(100*kib), os.O_WRONLY)
		if _, err := s.Dial().Send(kit.Get("/")).TryReply(); err == nil {
			t.Error("the reply looks whole")
		}
		kit.Eventually(t, "the file's error is logged", s.Log.Has("/file: bad file descriptor"))
	})
}

// A filter lasts as long as its process, so the test runs itself again for each error.
func TestFileIsCopiedWhenSendfileFails(t *testing.T) {
	const variable = "FAULTS_SENDFILE_ERRNO"
	t.Parallel()
	if errno, err := strconv.Atoi(os.Getenv(variable)); err == nil {
		failSendfile(t, uint32(errno))
		content := filler(kit.BeyondKernel)
		serveFile(t, kit.Polled, content, os.O_RDONLY).Dial().Send(kit.Get("/") + kit.Get("/")).WantBody(content).WantBody(content)
		return
	}
	for _, errno := range []unix.Errno{unix.ENOSYS, unix.EOPNOTSUPP, unix.EIO} {
		again := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		again.Env = append(os.Environ(), variable+"="+strconv.Itoa(int(errno)))
		if output, err := again.CombinedOutput(); err != nil {
			t.Errorf("%v: %v\n%s", errno, err, output)
		}
	}
}

// failSendfile makes every sendfile of this process fail.
func failSendfile(t *testing.T, errno uint32) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the call's number
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_SENDFILE, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | errno},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	kit.Check(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	if _, _, err := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&program))); err != 0 {
		t.Skip("this system has no seccomp:", err)
	}
	if _, err := unix.Sendfile(-1, -1, nil, 1); err != unix.Errno(errno) { //nolint:errorlint // a bare number
		t.Fatal("the filter has no effect:", err)
	}
}
