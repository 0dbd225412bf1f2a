//! The speed-up over size, as SVG.

use anyhow::Result;
use circulant_mpi::internal::format_size;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use super::results::Measurement;

/// One colour for each collective, distinct also to the colour-blind.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(120, 120, 120),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
];

pub fn draw(all: &[Measurement], title: &str) -> Result<String> {
    // Both axes are exponents of two.
    let place = |row: &Measurement| ((row.size as f64).log2(), row.speedup().max(1e-3).log2());
    let (mut left, mut right, mut low, mut high) = (f64::MAX, 0f64, -0.5f64, 1f64);
    for (x, y) in all.iter().map(place) {
        (left, right, low, high) = (left.min(x), right.max(x), low.min(y - 0.2), high.max(y + 0.3));
    }
    let mut svg = String::new();
    {
        let canvas = SVGBackend::with_string(&mut svg, (900, 520)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&canvas)
            .caption(title, ("sans-serif", 20))
            .margin(16)
            .x_label_area_size(44)
            .y_label_area_size(56)
            .build_cartesian_2d(left - 0.5..right + 0.5, low..high)?;
        let whole = |exponent: f64, label: String| {
            if exponent.fract() == 0.0 { label } else { String::new() }
        };
        #[expect(
            clippy::cast_possible_truncation,
            clippy::cast_sign_loss,
            reason = "sizes are below 2³¹"
        )]
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .label_style(("sans-serif", 15))
            .x_desc("size of the whole vector, bytes")
            .y_desc("speed-up over native")
            .x_labels(14)
            .x_label_formatter(&|&x| whole(x, format_size(x.exp2() as usize)))
            .y_label_formatter(&|&y| whole(y, format!("{}×", y.exp2())))
            .draw()?;
        chart.draw_series(LineSeries::new([(left - 0.5, 0.0), (right + 0.5, 0.0)], BLACK))?;
        for rows in all.chunk_by(|a, b| a.case == b.case) {
            let case = rows[0].case;
            let style = COLOURS[case.collective as usize].stroke_width(2);
            // Irregular counts are dashed, and degenerate ones dotted.
            let (dash, gap) =
                [(1000, 0), (9, 4), (2, 4)][case.counts.map_or(0, |counts| counts as usize)];
            chart
                .draw_series(DashedLineSeries::new(rows.iter().map(place), dash, gap, style))?
                .label(case.to_string())
                .legend(move |(x, y)| {
                    DashedPathElement::new([(x, y), (x + 22, y)], dash, gap, style)
                });
            chart.draw_series(rows.iter().map(|row| Circle::new(place(row), 3, style.filled())))?;
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 14))
            .background_style(WHITE.mix(0.85))
            .draw()?;
        canvas.present()?;
    }
    Ok(svg)
}
