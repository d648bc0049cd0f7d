//go:build linux

package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/examples/internal/launch"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestMain(m *testing.M) { launch.Main(m, main) }

func start(t *testing.T, file string, env ...string) (service *launch.Process, admin launch.Port) {
	admin = launch.Port{T: t, Addr: launch.FreeAddr(t)}
	service = launch.Start(t, append(env, "DATABASE="+file, "ADMIN_ADDR="+admin.Addr)...)
	kit.Eventually(t, "the admin server listens", admin.Accepts)
	return service, admin
}

func TestNotesOutliveARestart(t *testing.T) {
	file := filepath.Join(t.TempDir(), "notes.db")
	service, _ := start(t, file)
	service.Want(`201 {"id":1,"text":"Buy 'milk'"}`, "POST", "/notes", "Buy 'milk'")
	service.Want("400 send the note as the body, in UTF-8", "POST", "/notes", "\xff")
	service.Terminate()
	service.WantCleanExit()

	service, _ = start(t, file)
	service.Want(`200 {"id":1,"text":"Buy 'milk'"}`, "GET", "/notes/1", "")
	service.Want("404 there is no such note", "GET", "/notes/2", "")
	service.Want("404 Not Found", "GET", "/metrics", "")
}

func TestServesThroughTheDrainDelay(t *testing.T) {
	service, admin := start(t, filepath.Join(t.TempDir(), "notes.db"), "DRAIN_DELAY=1h")
	admin.Want(`200 {"status":"ready"}`, "GET", "/health/ready", "")
	service.Terminate()
	kit.Eventually(t, "it turns unready", func() bool { return admin.Ask("GET", "/health/ready", "") == `503 {"status":"draining"}` })
	service.Want(`201 {"id":1,"text":"late"}`, "POST", "/notes", "late")
}

func TestRefusesTheExcessOfAStalledDatabaseAndFinishesTheRestAfterASignal(t *testing.T) {
	file := filepath.Join(t.TempDir(), "notes.db")
	service, admin := start(t, file)
	db, err := openDatabase(file)
	kit.Check(t, err)
	defer db.Close()
	stall, err := db.Begin()
	kit.Check(t, err)
	_, err = stall.Exec(`INSERT INTO notes (text) VALUES ('holds the write lock')`)
	kit.Check(t, err)

	const sent = maxRequests + 10
	replies := make(chan string, sent)
	for range sent {
		go func() { replies <- service.Ask("POST", "/notes", "hello") }()
	}
	refused := 0
	kit.Eventually(t, "the metrics show each request as refused or running", func() bool {
		page := admin.Ask("GET", "/metrics", "")
		refused = len(replies)
		return strings.Contains(page, fmt.Sprintf("http_concurrent_requests{server_name=\"notes\"} %d\n", sent-refused)) &&
			strings.Contains(page, fmt.Sprintf("db_connections_in_use %d\n", poolSize))
	})
	if refused < sent-maxRequests {
		t.Errorf("only %d of %d requests were refused", refused, sent)
	}

	service.Terminate()
	service.AwaitDrain()
	admin.Want(`503 {"status":"draining"}`, "GET", "/health/ready", "")
	kit.Check(t, stall.Rollback())
	for i := range sent {
		want := "201 "
		if i < refused {
			want = `503 {"error":"server overloaded"}`
		}
		if got := kit.Receive(t, replies); !strings.HasPrefix(got, want) {
			t.Errorf("reply %d: got %q, want %q", i, got, want)
		}
	}
	service.WantCleanExit()

	var stored int
	kit.Check(t, db.QueryRow(`SELECT count(*) FROM notes`).Scan(&stored))
	if stored != sent-refused {
		t.Errorf("%d notes were stored, want %d", stored, sent-refused)
	}
}
