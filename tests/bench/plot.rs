//! Draws cost against table size, with logarithmic axes.

use std::time::Duration;

const COLOURS: [&str; 3] = ["#0969da", "#cf222e", "#1a7f37"];

pub(crate) fn draw(names: [&str; 3], points: &[(u64, [Duration; 3])]) {
    let x = |size: u64| 70.0 + ((size as f64).log10() - 2.0) * 120.0;
    let y = |seconds: f64| 280.0 - (seconds.log10() + 4.0) * 50.0;
    let mut parts = Vec::new();
    for (power, label) in (-4..).zip(["0.1 ms", "1 ms", "10 ms", "100 ms", "1 s", "10 s"]) {
        let y = y(10f64.powi(power));
        parts.push(format!(r##"<path d="M70 {y}H550" stroke="#ddd"/><text x="62" y="{y}" dy="4" text-anchor="end">{label}</text>"##));
    }
    parts.extend(points.iter().map(|&(size, _)| {
        format!(r#"<text x="{}" y="300" text-anchor="middle">{size}</text>"#, x(size))
    }));
    for (at, (name, colour)) in names.iter().zip(COLOURS).enumerate() {
        let line: Vec<_> = points
            .iter()
            .map(|(size, times)| format!("{:.0} {:.1}", x(*size), y(times[at].as_secs_f64())))
            .collect();
        parts.push(format!(
            r#"<path d="M{}" fill="none" stroke="{colour}" stroke-width="2"/>"#,
            line.join("L")
        ));
        parts.push(format!(
            r#"<text transform="translate({})" x="8" y="{}" fill="{colour}">{name}</text>"#,
            line[line.len() - 1],
            at * 5
        ));
    }
    let head = r##"<svg xmlns="http://www.w3.org/2000/svg" width="640" height="330" font-family="sans-serif" font-size="13"><rect width="640" height="330" fill="#fff"/><text x="310" y="320" text-anchor="middle">routes in the table</text>"##;
    std::fs::write(
        overpane_harness::docs::root().join("docs/scale.svg"),
        format!("{head}\n{}\n</svg>\n", parts.join("\n")),
    )
    .unwrap();
}
