package load

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
)

// Get returns the body of a 200 reply to a GET on a new connection.
func (e Endpoint) Get(path string) (string, error) {
	conn, err := e.Dial()
	if err != nil {
		return "", err
	}
	defer conn.Close()
	if err := conn.Send(Request{Path: path}.Bytes()); err != nil {
		return "", err
	}
	reply, err := conn.Receive()
	if err == nil && reply.Status != http.StatusOK {
		err = fmt.Errorf("%s: status %d", path, reply.Status)
	}
	return reply.Body, err
}

// AwaitReady waits until a fastserve command says that it is ready.
func (e Endpoint) AwaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	for {
		_, err := e.Get("/health/ready")
		if err == nil || harness.Sleep(ctx, 5*time.Millisecond) != nil {
			return err
		}
	}
}

// SumMetric adds up the series of one metric, in Prometheus text, whose labels contain a string.
func SumMetric(text, name, labels string) float64 {
	var sum float64
	for line := range strings.Lines(text) {
		series, value, _ := strings.Cut(line, "} ")
		if v, err := strconv.ParseFloat(strings.TrimSpace(value), 64); err == nil &&
			strings.HasPrefix(series, name+"{") && strings.Contains(series, labels) {
			sum += v
		}
	}
	return sum
}
