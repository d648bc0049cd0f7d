package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/demo"
)

const places = 8 // in each dependency

// A service does the work that a request's query names, so that any path can be a route.
type service struct {
	db     *sql.DB       // serves its waiters in no order
	queue  chan struct{} // serves them in the order that they came
	hangAt time.Time
}

func newService(hangAfter time.Duration) *service {
	db := sql.OpenDB(database{})
	db.SetMaxOpenConns(places)
	db.SetMaxIdleConns(places)
	return &service{db, make(chan struct{}, places), time.Now().Add(hangAfter)}
}

func (s *service) handle(ctx *fasthttp.RequestCtx) {
	query := ctx.QueryArgs()
	millis := func(key string) time.Duration { return time.Duration(query.GetUintOrZero(key)) * time.Millisecond }
	switch string(query.Peek("work")) {
	case "sql":
		if _, err := s.db.Exec("SELECT sleep(?)", int64(logNormal(millis("ms")))); err != nil {
			ctx.Error(err.Error(), fasthttp.StatusInternalServerError)
		}
	case "queue":
		if !s.enqueue(millis("ms"), millis("patience")) {
			ctx.SetStatusCode(fasthttp.StatusGatewayTimeout)
		}
	case "hang":
		if time.Sleep(millis("ms")); time.Now().After(s.hangAt) {
			select {}
		}
	default:
		demo.Handler(ctx)
	}
}

// enqueue reports false if its patience, unless that is 0, ran out. The work is still done.
func (s *service) enqueue(work, patience time.Duration) bool {
	done := make(chan struct{})
	go func() {
		s.queue <- struct{}{}
		time.Sleep(work)
		<-s.queue
		close(done)
	}()
	var expired <-chan time.Time
	if patience > 0 {
		expired = time.After(patience)
	}
	select {
	case <-done:
		return true
	case <-expired:
		return false
	}
}

func logNormal(mean time.Duration) time.Duration {
	const sigma = 0.5
	return time.Duration(float64(mean) * math.Exp(sigma*rand.NormFloat64()-sigma*sigma/2))
}

// database is a driver, and each of its connections. A statement sleeps for its one argument.
type database struct{}

func (d database) Connect(context.Context) (driver.Conn, error) { return d, nil }
func (d database) Open(string) (driver.Conn, error)             { return d, nil }
func (d database) Driver() driver.Driver                        { return d }
func (database) Prepare(string) (driver.Stmt, error)            { return nil, errors.ErrUnsupported }
func (database) Begin() (driver.Tx, error)                      { return nil, errors.ErrUnsupported }
func (database) Close() error                                   { return nil }

func (database) ExecContext(_ context.Context, _ string, args []driver.NamedValue) (driver.Result, error) {
	time.Sleep(time.Duration(args[0].Value.(int64)))
	return driver.ResultNoRows, nil
}
