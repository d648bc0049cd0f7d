package admission

// tally sums up some requests.
type tally struct {
	count    float64
	load     float64 // the mean number of places taken
	latency  float64 // the mean, in seconds
	variance float64 // of the latency
}

// plus returns the tally of both sets of requests.
func (t tally) plus(u tally) tally {
	if u.count == 0 {
		return t
	}
	t.count += u.count
	share, gap := u.count/t.count, u.latency-t.latency
	t.load += (u.load - t.load) * share
	t.latency += gap * share
	t.variance += (u.variance - t.variance + gap*gap*(1-share)) * share
	return t
}

// throughput is in places per second, by Little's law.
func (t tally) throughput() float64 {
	return t.load / t.latency
}
