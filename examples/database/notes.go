package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"time"
	"unicode/utf8"

	"github.com/fasthttp/router"
	"github.com/valyala/fasthttp"
	_ "modernc.org/sqlite" // any driver for database/sql will do
)

const (
	maxNote      = 64 << 10 // bytes
	poolSize     = 4
	queryTimeout = 10 * time.Second // the gate never interrupts a request, so queries need a limit of their own
)

func openDatabase(file string) (*sql.DB, error) {
	// SQLite has one writer at a time. The others wait for up to busy_timeout.
	options := fmt.Sprintf("?_pragma=busy_timeout(%d)&_pragma=journal_mode(wal)", queryTimeout.Milliseconds())
	db, err := sql.Open("sqlite", file+options)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(poolSize)
	db.SetMaxIdleConns(poolSize)
	if _, err := db.Exec(`CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, text TEXT NOT NULL)`); err != nil {
		db.Close()
		return nil, fmt.Errorf("opening %s: %w", file, err)
	}
	return db, nil
}

type note struct {
	ID   int64  `json:"id"`
	Text string `json:"text"`
}

// notes has the service's handlers. They block on the database, as handlers may.
type notes struct{ db *sql.DB }

func (n notes) routes() fasthttp.RequestHandler {
	r := router.New()
	r.POST("/notes", n.create)
	r.GET("/notes/{id:[0-9]+}", n.read)
	return r.Handler
}

func (n notes) create(ctx *fasthttp.RequestCtx) {
	created := note{Text: string(ctx.PostBody())}
	if created.Text == "" || !utf8.ValidString(created.Text) {
		ctx.Error("send the note as the body, in UTF-8\n", fasthttp.StatusBadRequest)
		return
	}
	query, cancel := queryContext()
	defer cancel()
	result, err := n.db.ExecContext(query, `INSERT INTO notes (text) VALUES (?)`, created.Text)
	if err == nil {
		created.ID, err = result.LastInsertId()
	}
	if err != nil {
		fail(ctx, err)
		return
	}
	reply(ctx, fasthttp.StatusCreated, created)
}

func (n notes) read(ctx *fasthttp.RequestCtx) {
	query, cancel := queryContext()
	defer cancel()
	var found note
	err := n.db.QueryRowContext(query, `SELECT id, text FROM notes WHERE id = ?`, ctx.UserValue("id")).Scan(&found.ID, &found.Text)
	switch {
	case errors.Is(err, sql.ErrNoRows):
		ctx.Error("there is no such note\n", fasthttp.StatusNotFound)
	case err != nil:
		fail(ctx, err)
	default:
		reply(ctx, fasthttp.StatusOK, found)
	}
}

// queryContext does not derive from the RequestCtx, which is reused once the handler returns,
// because database/sql watches a context from goroutines that can outlive the query.
func queryContext() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), queryTimeout)
}

func reply(ctx *fasthttp.RequestCtx, status int, n note) {
	ctx.SetStatusCode(status)
	ctx.SetContentType("application/json")
	_ = json.NewEncoder(ctx).Encode(n) // a note always encodes, and ctx is a buffer
}

// fail answers with a 5xx, which also tells the gate that this request's work was not done.
func fail(ctx *fasthttp.RequestCtx, err error) {
	log.Printf("query failed: %v", err)
	ctx.Error("the database failed\n", fasthttp.StatusInternalServerError)
}
