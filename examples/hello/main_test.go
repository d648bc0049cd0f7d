//go:build linux

package main

import (
	"testing"

	"github.com/fastserve/fastserve/examples/internal/launch"
)

func TestMain(m *testing.M) { launch.Main(m, main) }

func TestGreets(t *testing.T) {
	launch.Start(t).Want("200 Hello, World!", "GET", "/", "")
}
