package chart

import (
	"encoding/xml"
	"math"
	"slices"
	"strings"
	"testing"
)

func TestAxesEndOnRoundTicksThatCoverTheData(t *testing.T) {
	for _, tc := range []struct {
		lo, hi float64
		log    bool
		want   []float64
	}{
		{3, 47, false, []float64{0, 10, 20, 30, 40, 50}},
		{0, 8, false, []float64{0, 2, 4, 6, 8}},
		{7, 240, true, []float64{1, 10, 100, 1000}},
		{10, 10, true, []float64{10, 100}},
	} {
		a := newAxis(tc.lo, tc.hi, tc.log, 100, 200)
		if !slices.Equal(a.ticks, tc.want) || a.pixel(tc.want[0]) != 100 || a.pixel(slices.Max(tc.want)) != 200 {
			t.Errorf("%v to %v: got ticks %v, want %v from pixel 100 to 200", tc.lo, tc.hi, a.ticks, tc.want)
		}
	}
}

func TestMarkupInLabelsAndValuesThatCannotBeDrawnLeaveValidSVG(t *testing.T) {
	const label = `<b> & "c"`
	points := []Point{{0, 0}, {1, math.NaN()}, {2, math.Inf(1)}, {3, -1}, {4, 5}}
	svg := Figure{Title: label, Key: label, Panels: []Panel{
		Lines{Title: label, XLabel: label, LogY: true, Series: []Series{{Name: label, Points: points}}},
		Lines{},
		Bars{Bars: []Bar{{Label: label, Value: math.NaN()}, {Value: -1}, {Value: 0}}},
	}}.SVG()
	var doc struct {
		Title string `xml:"title"`
	}
	if err := xml.Unmarshal(svg, &doc); err != nil || doc.Title != label {
		t.Errorf("got title %q, %v", doc.Title, err)
	}
	if s := string(svg); strings.Contains(s, "NaN") || strings.Contains(s, "Inf") || strings.Count(s, "<circle") != 1 {
		t.Errorf("want one point and only finite numbers:\n%s", s)
	}
}
