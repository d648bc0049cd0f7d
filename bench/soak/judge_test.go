package main

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
)

func TestOnlyGrowthAfterWarmUpOrResidueFailsTheSoak(t *testing.T) {
	rest, busy := usage{10 << 20, 12, 20}, usage{40 << 20, 150, 60}
	for _, tc := range []struct {
		name   string
		at     func(i int64) usage
		after  usage
		failed []string
	}{
		{"flat", func(int64) usage { return busy }, rest, nil},
		{"filling pools", func(i int64) usage { return usage{min(i, 25) << 21, 150, 60} }, rest, nil},
		{"a spike", func(i int64) usage { return usage{busy.rss, 150, 60 + i/119*1000} }, rest, nil},
		{"memory leak", func(i int64) usage { return usage{busy.rss + i<<18, 150, 60} }, rest, []string{"Resident MiB under load"}},
		{"goroutine leak", func(i int64) usage { return usage{busy.rss, 150, 60 + i} }, rest, []string{"Goroutines under load"}},
		{"descriptors kept", func(int64) usage { return busy }, usage{busy.rss, 16, 20}, []string{"Descriptors afterwards"}},
	} {
		var history []usage
		for i := range int64(samples) {
			history = append(history, tc.at(i))
		}
		var failed []string
		for _, f := range judge(rest, history, tc.after, time.Minute).failed {
			failed = append(failed, f.name)
		}
		if !slices.Equal(failed, tc.failed) {
			t.Errorf("%s: failed %q, want %q", tc.name, failed, tc.failed)
		}
	}
}

func TestAnotherRequestsReplyCountsAsLost(t *testing.T) {
	env, err := harness.NewEnv(harness.Options{}, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	defer env.Close()
	tr, request := &traffic{env: env}, load.Echo("mine")
	header := http.Header{"Content-Type": {request.WantType}, "Date": {"today"}}
	tr.count(load.Endpoint{}, request, load.Reply{Status: 200, Header: header, Body: "mine"}, nil)
	tr.count(load.Endpoint{}, request, load.Reply{Status: 503}, nil)
	tr.count(load.Endpoint{}, request, load.Reply{Status: 200, Header: header, Body: "theirs"}, nil)
	tr.count(load.Endpoint{}, request, load.Reply{Status: 502}, nil)
	tr.count(load.Endpoint{}, request, load.Reply{}, errors.New("reset"))
	if got, want := tr.String(), "1 answered (0 over HTTP/2), 1 shed, 3 lost, beside 0 rude connections"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
