package compat

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
)

// provedBy names, for each field that the engine honours, the test that shows it.
var provedBy = map[string]string{
	"Handler":                            "TestHandlerAnswersEveryRequestOfAConnection",
	"ErrorHandler":                       "TestErrorHandlerGetsTheErrorsThatFasthttpDefines",
	"HeaderReceived":                     "TestHeaderReceivedSetsLimitsForOneRequest",
	"ContinueHandler":                    "TestContinueHandlerDecidesBeforeTheBodyIsSent",
	"ExpectHandler":                      "TestExpectHandlerPicksTheStatusAndOutranksContinueHandler",
	"ConnState":                          "TestConnStateFollowsAConnection",
	"FormValueFunc":                      "TestFormValueFuncAnswersFormValue",
	"Logger":                             "TestLoggerGetsTheHandlersLinesAndTheServers",
	"LogAllErrors":                       "TestLogAllErrorsAddsTheRoutineOnes",
	"SecureErrorLogMessage":              "TestSecureErrorLogMessageKeepsRequestsOutOfTheLog",
	"TLSConfig":                          "TestTLSConfigGovernsTheHandshake",
	"ReadTimeout":                        "TestReadTimeoutBoundsAWholeRequestDespiteProgress",
	"WriteTimeout":                       "TestWriteTimeoutBoundsAWholeReplyDespiteProgress",
	"IdleTimeout":                        "TestIdleTimeoutClosesAQuietConnection",
	"MaxIdleWorkerDuration":              "TestMaxIdleWorkerDurationEndsRestingGoroutines",
	"TCPKeepalive":                       "TestTCPKeepalivePeriodReachesTheSocket",
	"TCPKeepalivePeriod":                 "TestTCPKeepalivePeriodReachesTheSocket",
	"Concurrency":                        "TestConcurrencyTurnsAwayTheConnectionsOverIt",
	"SleepWhenConcurrencyLimitsExceeded": "TestAcceptingPausesAfterAConnectionIsTurnedAway",
	"MaxConnsPerIP":                      "TestMaxConnsPerIPTurnsAwayTheConnectionsOverIt",
	"MaxRequestsPerConn":                 "TestMaxRequestsPerConnClosesOnTheLastReply",
	"DisableKeepalive":                   "TestDisableKeepaliveClosesOnTheFirstReply",
	"CloseOnShutdown":                    "TestCloseOnShutdownMarksTheRepliesOfADrain",
	"MaxRequestBodySize":                 "TestMaxRequestBodySizeIsExact",
	"ReadBufferSize":                     "TestReadBufferSizeMakesRoomForALargeHead",
	"WriteBufferSize":                    "TestWriteBufferSizeSetsHowStreamsAreWritten",
	"ReduceMemoryUsage":                  "TestReduceMemoryUsageKeepsNoBodyBetweenRequests",
	"GetOnly":                            "TestGetOnlyRefusesOtherMethods",
	"StreamRequestBody":                  "TestStreamRequestBodyCallsTheHandlerBeforeTheBodyEnds",
	"DisablePreParseMultipartForm":       "TestDisablePreParseMultipartFormKeepsTheBytes",
	"LazyRequestTime":                    "TestLazyRequestTimeIsThatOfTheFirstCall",
	"KeepHijackedConns":                  "TestKeepHijackedConnsOutliveTheirHandler",
	"Name":                               "TestHeaderSwitchesShapeEveryReply",
	"NoDefaultServerHeader":              "TestHeaderSwitchesShapeEveryReply",
	"NoDefaultDate":                      "TestHeaderSwitchesShapeEveryReply",
	"NoDefaultContentType":               "TestHeaderSwitchesShapeEveryReply",
	"DisableHeaderNamesNormalizing":      "TestHeaderSwitchesShapeEveryReply",
}

// A field that a new release of fasthttp adds fails here until it is dealt with.
func TestEveryServerFieldIsHonouredOrExplained(t *testing.T) {
	explained, mentions := fieldsWithoutMeaning(t), namesUsedByTests(t)
	server := reflect.TypeFor[fasthttp.Server]()
	for field := range server.Fields() {
		switch test := provedBy[field.Name]; {
		case !field.IsExported():
		case (test != "") == explained[field.Name]:
			t.Errorf("%s must be in exactly one of provedBy and the fields with no meaning in docs/migrating.md", field.Name)
		case test != "" && !mentions[test][field.Name]:
			t.Errorf("%s is said to be proved by %s, and no test of that name uses it", field.Name, test)
		}
	}
	for name := range explained {
		if _, ok := server.FieldByName(name); !ok {
			t.Errorf("docs/migrating.md explains %s, which fasthttp.Server does not have", name)
		}
	}
}

// fieldsWithoutMeaning returns those that the guide lists with a reason.
func fieldsWithoutMeaning(t *testing.T) map[string]bool {
	guide, err := os.ReadFile("../../../docs/migrating.md")
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(string(guide), "## Fields with no meaning")
	section, _, _ = strings.Cut(section, "\n## ")
	fields := map[string]bool{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\| \\S").FindAllStringSubmatch(section, -1) {
		fields[row[1]] = true
	}
	return fields
}

// namesUsedByTests returns the identifiers in each function of this package.
func namesUsedByTests(t *testing.T) map[string]map[string]bool {
	paths, _ := filepath.Glob("*_test.go")
	used := map[string]map[string]bool{}
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		for _, decl := range file.Decls {
			if fn, ok := decl.(*ast.FuncDecl); ok {
				used[fn.Name.Name] = map[string]bool{}
				for node := range ast.Preorder(fn.Body) {
					if id, ok := node.(*ast.Ident); ok {
						used[fn.Name.Name][id.Name] = true
					}
				}
			}
		}
	}
	return used
}
