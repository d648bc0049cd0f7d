//go:build race

package socket

// raceDetector sends I/O through package syscall, which tells the detector that
// a write comes before the read that receives it. Users' tests rely on that
// whenever a client reads what its handler wrote to a variable.
const raceDetector = true
