package harness

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"

	"github.com/fastserve/fastserve/bench/internal/proc"
)

// Machine is the hardware and software that figures were measured on.
type Machine struct {
	Hardware string   `json:"hardware"`
	Versions []string `json:"versions"`
}

var versionNumber = regexp.MustCompile(`\d+\.\d+\.\d+`)

// Machine describes this machine, the installed tools and the peers' modules.
func (e *Env) Machine(ctx context.Context) Machine {
	model, err := proc.Field("/proc/cpuinfo", "model name")
	if err != nil {
		model = runtime.GOARCH
	}
	// A figure that cannot be read is shown as zero or left out: no result depends on it.
	memory, _ := proc.Kilobytes("/proc/meminfo", "MemTotal")
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	goMod, _ := os.ReadFile("go.mod")
	if flags, _ := proc.Field("/proc/cpuinfo", "flags"); strings.Contains(flags, "hypervisor") {
		model += " (virtual)"
	}
	m := Machine{
		Hardware: fmt.Sprintf("%d CPUs, %s, %.0f GiB", len(e.AllCPUs()), model, float64(memory)/(1<<30)),
		Versions: []string{"Linux " + string(versionNumber.Find(kernel)), runtime.Version()},
	}
	for _, module := range regexp.MustCompile(`/(fasthttp|nbio|hertz|fiber)(?:/v\d+)? v(\S+)`).FindAllSubmatch(goMod, -1) {
		m.Versions = append(m.Versions, fmt.Sprintf("%s %s", module[1], module[2]))
	}
	for _, tool := range [][2]string{{"nginx", "-v"}, {"h2o", "--version"}, {"haproxy", "-v"}, {"wrk", "-v"}, {"h2load", "--version"}} {
		out, _ := exec.CommandContext(ctx, tool[0], tool[1]).CombinedOutput() // wrk -v exits with 1
		if v := versionNumber.Find(out); v != nil {
			m.Versions = append(m.Versions, tool[0]+" "+string(v))
		}
	}
	return m
}
