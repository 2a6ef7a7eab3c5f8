// Package survivalplot draws fitted curves over the Kaplan-Meier curve.
package survivalplot

import (
	"bytes"
	"fmt"
	"image/color"
	"math"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/vlsd-storage/vlsd/health/lifetime"
)

// Panel is one drive model.
type Panel struct {
	Title string
	Data  *lifetime.Data
	Fits  []lifetime.Fit
}

// Each family has dashes of its own, so that colour isn't needed.
var styles = map[lifetime.Family]draw.LineStyle{
	lifetime.Weibull:     {Color: color.RGBA{R: 0xd5, G: 0x5e, A: 0xff}, Width: 1.5, Dashes: []vg.Length{7, 3}},
	lifetime.LogNormal:   {Color: color.RGBA{G: 0x72, B: 0xb2, A: 0xff}, Width: 1.5, Dashes: []vg.Length{6, 2, 1.5, 2}},
	lifetime.Exponential: {Color: color.RGBA{G: 0x9e, B: 0x73, A: 0xff}, Width: 1.5, Dashes: []vg.Length{1.5, 2.5}},
}

// Draw returns an image, in a format such as png, svg or pdf, of at least one
// panel. perYear is the number of the data's age units in a year.
func Draw(format string, panels []Panel, perYear float64) ([]byte, error) {
	cols := min(4, int(math.Ceil(math.Sqrt(float64(len(panels))))))
	rows := (len(panels) + cols - 1) / cols
	width := vg.Length(max(5, 8/cols)) * vg.Inch
	canvas, err := draw.NewFormattedCanvas(vg.Length(cols)*width, vg.Length(rows)*width*2/3, format)
	if err != nil {
		return nil, err
	}
	const pad = 12
	tiles := draw.Tiles{Rows: rows, Cols: cols, PadX: 2 * pad, PadY: 2 * pad, PadTop: pad, PadBottom: pad, PadLeft: pad, PadRight: pad}
	for i, panel := range panels {
		p, err := panel.plot(perYear)
		if err != nil {
			return nil, err
		}
		p.Draw(tiles.At(draw.New(canvas), i%cols, i/cols))
	}
	var image bytes.Buffer
	_, err = canvas.WriteTo(&image)
	return image.Bytes(), err
}

func (panel Panel) plot(perYear float64) (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text = fmt.Sprintf("%s: %d drives, %d failed", panel.Title, panel.Data.Drives, panel.Data.Failures)
	p.X.Label.Text, p.Y.Label.Text = "Age (years)", "Surviving (%)"
	p.Legend.Left, p.Legend.XOffs, p.Legend.ThumbnailWidth = true, 6, 30
	p.Legend.Padding, p.Legend.YOffs = 2, 4
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 0xe4}, color.Gray{Y: 0xe4}
	p.Add(grid)

	from, to := panel.Data.Span()
	if from/perYear >= 0.05 {
		p.Y.Label.Text = fmt.Sprintf("Surviving from %.1f years (%%)", from/perYear)
	}
	steps := plotter.XYs{{X: from / perYear, Y: 100}}
	for _, s := range panel.Data.KaplanMeier(from) {
		steps = append(steps, plotter.XY{X: s.Age / perYear, Y: 100 * s.Survival})
	}
	observed, err := plotter.NewLine(append(steps, plotter.XY{X: to / perYear, Y: steps[len(steps)-1].Y}))
	if err != nil {
		return nil, err
	}
	observed.StepStyle, observed.Width = plotter.PostStep, 1.2
	p.Add(observed)
	p.Legend.Add("Kaplan-Meier", observed)

	for _, fit := range panel.Fits {
		points := make(plotter.XYs, 201)
		for i := range points {
			// Like the observed curve, among drives that reached the start of the span.
			since := (to - from) * float64(i) / float64(len(points)-1)
			points[i] = plotter.XY{X: (from + since) / perYear, Y: 100 * (1 - fit.Expected([]float64{from}, since))}
		}
		line, err := plotter.NewLine(points)
		if err != nil {
			return nil, err
		}
		line.LineStyle = styles[fit.Family]
		p.Add(line)
		p.Legend.Add(fmt.Sprintf("%s (AIC %.1f)", fit.Family, fit.AIC), line)
	}
	return p, nil
}
