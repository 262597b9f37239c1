//! Integers and decimals.

use overpane_schema::{IntKind, Range};

use super::not_a;
use crate::{Decimal, Error, Syntax, Value};

pub(super) fn integer(
    kind: IntKind,
    range: &Option<Range>,
    text: &str,
    syntax: Syntax,
) -> Result<Value, Error> {
    let (negative, digits) = signed(text);
    let (digits, radix) = match (syntax, digits.strip_prefix("0x")) {
        (Syntax::Default, Some(hex)) => (hex, 16),
        (Syntax::Default, None) if digits.starts_with('0') => (digits, 8),
        _ => (digits, 10),
    };
    let size = u64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
    let number = size.map(|size| if negative { -i128::from(size) } else { size.into() });
    let (least, greatest) = kind.bounds();
    let number = number
        .filter(|number| (least..=greatest).contains(number))
        .ok_or_else(|| not_a(text, &format!("whole number from {least} to {greatest} ({kind})")))?;
    check_range(range, number, |bound| bound.to_string())?;
    Ok(match (kind.bits, kind.signed) {
        (64, true) => Value::Int64(number as i64),
        (64, false) => Value::Uint64(number as u64),
        _ => Value::Int(number as i64),
    })
}

pub(super) fn decimal(digits: u8, range: &Option<Range>, text: &str) -> Result<Value, Error> {
    let (negative, unsigned) = signed(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, "0"));
    let all_digits =
        |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if !all_digits(whole) || !all_digits(fraction) {
        return Err(not_a(text, "decimal number"));
    }
    let (fraction, width) = (fraction.trim_end_matches('0'), usize::from(digits));
    if fraction.len() > width {
        return Err(not_a(text, &format!("number with at most {digits} fraction digits")));
    }
    let sign = if negative { "-" } else { "" };
    let units: i64 = format!("{sign}{whole}{fraction:0<width$}")
        .parse()
        .map_err(|_| not_a(text, "number that fits decimal64"))?;
    check_range(range, units.into(), |bound| Decimal { digits, units: bound as i64 }.to_string())?;
    Ok(Value::Decimal(Decimal { digits, units }))
}

fn signed(text: &str) -> (bool, &str) {
    let text = text.trim_ascii();
    (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text))
}

fn check_range(
    range: &Option<Range>,
    number: i128,
    show: impl Fn(i128) -> String,
) -> Result<(), Error> {
    match range {
        Some(range) if !range.contains(number) => {
            let message =
                format!("{} is outside the range {}", show(number), describe(range, &show));
            Err(Error::invalid(message).complaining(&range.complaint))
        }
        _ => Ok(()),
    }
}

pub(super) fn check_length(range: &Range, length: usize, unit: &str) -> Result<(), Error> {
    if range.contains(length as i128) {
        return Ok(());
    }
    let allowed = describe(range, |bound| match bound == u64::MAX.into() {
        true => "max".to_owned(),
        false => bound.to_string(),
    });
    let message = format!("the value has {length} {unit}, and must have {allowed}");
    Err(Error::invalid(message).complaining(&range.complaint))
}

fn describe(range: &Range, show: impl Fn(i128) -> String) -> String {
    let parts = range.parts.iter().map(|&(low, high)| match low == high {
        true => show(low),
        false => format!("{}..{}", show(low), show(high)),
    });
    parts.collect::<Vec<_>>().join(" | ")
}
