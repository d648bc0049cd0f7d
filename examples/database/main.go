// Database is a service that keeps notes in SQLite. It refuses the requests that the database
// has no time for, reports metrics, and loses no request when it is stopped.
//
//	curl 127.0.0.1:8080/notes -d 'Buy milk'
//	curl 127.0.0.1:8080/notes/1
//	curl 127.0.0.1:9090/metrics
//	curl 127.0.0.1:9090/health/ready
//
// It reads these variables:
//
//	ADDR         the service's address (127.0.0.1:8080)
//	ADMIN_ADDR   the address for metrics and health checks (127.0.0.1:9090)
//	DATABASE     the SQLite file (notes.db)
//	DRAIN_DELAY  how long to go on serving after a signal, so that a load balancer notices (0s)
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/lifecycle"
)

const (
	targetLatency = time.Second // about half of the clients' timeout
	maxRequests   = 100         // the outer bound, for when the database hangs
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	drainDelay, err := time.ParseDuration(cmp.Or(os.Getenv("DRAIN_DELAY"), "0s"))
	if err != nil {
		return fmt.Errorf("DRAIN_DELAY: %w", err)
	}
	db, err := openDatabase(cmp.Or(os.Getenv("DATABASE"), "notes.db"))
	if err != nil {
		return err
	}
	defer db.Close() // after the shutdown, so no handler is using it

	gate, err := admission.New(admission.Config{TargetLatency: targetLatency, MaxRequests: maxRequests, RetryAfter: time.Second})
	if err != nil {
		return err
	}
	var readiness lifecycle.Readiness
	service, err := engine.New(&fasthttp.Server{Handler: notes{db}.routes(), MaxRequestBodySize: maxNote},
		engine.WithName("notes"),
		engine.WithAdmission(gate),
		engine.WithMaxConnections(10_000),
		engine.WithReadiness(&readiness),
		engine.WithDrainDelay(drainDelay),
	)
	if err != nil {
		return err
	}

	// A second server keeps the metrics private, and answers while the first is full or stopping.
	admin, err := engine.New(&fasthttp.Server{Handler: readiness.Middleware(metricsPage(service, db))})
	if err != nil {
		return err
	}
	return serve(service, admin)
}

// serve runs both servers until a signal comes or one of them fails, and then shuts them down.
func serve(service, admin *engine.Server) (err error) {
	stopping, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	addr := cmp.Or(os.Getenv("ADDR"), "127.0.0.1:8080")
	adminAddr := cmp.Or(os.Getenv("ADMIN_ADDR"), "127.0.0.1:9090")
	log.Printf("serving http://%s/notes and http://%s/metrics", addr, adminAddr)
	failed := make(chan error, 2)
	go func() { failed <- service.ListenAndServe(addr) }()
	go func() { failed <- admin.ListenAndServe(adminAddr) }()

	select {
	case err = <-failed:
	case <-stopping.Done():
		log.Print("finishing the requests in progress")
	}
	stop() // a second signal now ends the program at once
	return errors.Join(err, service.Shutdown(), admin.Shutdown())
}
