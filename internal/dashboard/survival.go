package dashboard

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/internal/describe"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// The plot's edges within the template's view box of 400 by 200.
const plotLeft, plotRight, plotTop, plotBottom = 44, 388, 10, 164

type survivalChart struct {
	// Observed and Fitted are SVG points.
	Observed, Fitted string
	XTicks, YTicks   []tick
	Unit, Summary    string
}

type tick struct {
	At    int
	Label string
}

// chartSurvival returns nil if there is no curve.
func chartSurvival(s healthapi.Survival) *survivalChart {
	points := slices.Concat(s.Observed, s.Fitted)
	if len(points) == 0 {
		return nil
	}
	oldest, lowest := 4.0, 0.96
	for _, p := range points {
		oldest, lowest = max(oldest, p.AgeDays), min(lowest, p.Survival)
	}
	c := &survivalChart{Unit: "days", Summary: describe.Count(s.Drives, "drive") + ", " + describe.Count(s.Failures, "failure")}
	unit := 1.0
	if oldest > 2*daysPerYear {
		c.Unit, unit = "years", daysPerYear
	}
	xStep, xSteps := axis(oldest / unit)
	yStep, ySteps := axis(100 - 100*max(lowest, 0))
	x := func(age float64) float64 { return plotLeft + (plotRight-plotLeft)*age/(xStep*xSteps) }
	y := func(lost float64) float64 { return plotTop + (plotBottom-plotTop)*lost/(yStep*ySteps) }
	for i := 0.0; i <= xSteps; i++ {
		c.XTicks = append(c.XTicks, tick{int(x(i * xStep)), fmt.Sprintf("%g", i*xStep)})
	}
	for i := 0.0; i <= ySteps; i++ {
		c.YTicks = append(c.YTicks, tick{int(y(i * yStep)), fmt.Sprintf("%g%%", 100-i*yStep)})
	}
	line := func(points []healthapi.Point, steps bool) string {
		var b strings.Builder
		for i, p := range points {
			if steps && i > 0 {
				fmt.Fprintf(&b, "%.1f,%.1f ", x(p.AgeDays/unit), y(100-100*points[i-1].Survival))
			}
			fmt.Fprintf(&b, "%.1f,%.1f ", x(p.AgeDays/unit), y(100-100*p.Survival))
		}
		return b.String()
	}
	c.Observed, c.Fitted = line(s.Observed, true), line(s.Fitted, false)
	return c
}

// axis covers 0 to top with at most five round steps.
func axis(top float64) (step, steps float64) {
	top -= 1e-9 // so that rounding error adds no step
	decade := math.Pow(10, math.Floor(math.Log10(top/5)))
	for _, m := range []float64{1, 2, 5, 10} {
		if step = m * decade; top/step <= 5 {
			break
		}
	}
	return step, math.Ceil(top / step)
}
