//! A moment as the text of RFC 3339, and back.
//!
//! A calendar crate would be a tenth of the default build, so the tests hold this to one instead.

use std::time::{Duration, SystemTime};

const SECOND: i128 = 1_000_000_000;
const DAY: i64 = 86_400;
/// From the first of March of the year 0, which puts each leap day at the end of its year.
const DAYS_TO_1970: i64 = 719_468;

fn days_before(year: i64) -> i64 {
    year * 365 + year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400)
}

/// `month` counts from March, which is 0.
fn days_before_month(month: i64) -> i64 {
    (153 * month + 2) / 5
}

fn days_since_1970([year, month, day]: [i64; 3]) -> i64 {
    days_before(year - i64::from(month < 3)) + days_before_month((month + 9) % 12) + day - 1 - DAYS_TO_1970
}

fn date_of(days_since_1970: i64) -> [i64; 3] {
    let days = days_since_1970 + DAYS_TO_1970;
    let guess = days * 400 / days_before(400);
    let year = guess + i64::from(days_before(guess + 1) <= days);
    let month = (5 * (days - days_before(year)) + 2) / 153;
    [year + i64::from(month >= 10), (month + 2) % 12 + 1, days - days_before(year) - days_before_month(month) + 1]
}

/// In UTC, with as much of a fraction as it has. A time before 1970 is given as the start of that year.
pub fn format_time(time: SystemTime) -> String {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let [year, month, day] = date_of((since.as_secs() / DAY as u64) as i64);
    let seconds = since.as_secs() % DAY as u64;
    let fraction = format!(".{:09}", since.subsec_nanos());
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    format!(
        "{year:04}-{month:02}-{day:02}T{:02}:{:02}:{:02}{fraction}Z",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    )
}

/// The time since 1970. ISO 8601's shorter forms are read too, and a zone's name in brackets is passed over.
pub(crate) fn parse_time(text: &str) -> Option<Duration> {
    let (text, notes) = text.split_at(text.find('[').unwrap_or(text.len()));
    let (date, rest) = text.split_once(['T', 't', ' ']).filter(|_| notes.is_empty() || notes.ends_with(']'))?;
    let (clock, offset) = rest.split_at(rest.find(['Z', 'z', '+', '-'])?);
    let offset = match offset.split_at(1) {
        ("Z" | "z", "") => 0,
        ("+", digits) => parse_clock(digits, 25, 59)?,
        ("-", digits) => -parse_clock(digits, 25, 59)?,
        _ => return None,
    };
    let nanos = i128::from(parse_date(date)? * DAY) * SECOND + parse_clock(clock, 23, 60)? - offset;
    (nanos >= 0).then(|| Duration::new((nanos / SECOND) as u64, (nanos % SECOND) as u32))
}

fn take_number(text: &mut &str, digits: usize) -> Option<i64> {
    let (number, rest) = text.split_at_checked(digits)?;
    *text = rest;
    number.parse().ok().filter(|_| number.bytes().all(|byte| byte.is_ascii_digit()))
}

/// `2030-01-02` or `20300102`, in days since 1970.
fn parse_date(text: &str) -> Option<i64> {
    let (mut rest, digits) = text.strip_prefix('+').map_or((text, 4), |rest| (rest, 6));
    let mut date = [take_number(&mut rest, digits)?, 0, 0];
    let between = if rest.starts_with('-') { "-" } else { "" };
    for field in &mut date[1..] {
        rest = rest.strip_prefix(between)?;
        *field = take_number(&mut rest, 2)?;
    }
    // A day that its month lacks comes back as another.
    Some(days_since_1970(date)).filter(|&days| rest.is_empty() && date[0] <= 9999 && date_of(days) == date)
}

/// `03`, `03:04`, `03:04:05.6` or those without colons, in nanoseconds.
fn parse_clock(text: &str, last_hour: i64, last_second: i64) -> Option<i128> {
    let (mut rest, fraction) =
        text.split_once(['.', ',']).map_or((text, None), |(whole, digits)| (whole, Some(digits)));
    let hour = take_number(&mut rest, 2).filter(|hour| *hour <= last_hour)?;
    let between = if rest.starts_with(':') { ":" } else { "" };
    let mut next = |last: i64| {
        if rest.is_empty() {
            return fraction.is_none().then_some(0);
        }
        rest = rest.strip_prefix(between)?;
        take_number(&mut rest, 2).filter(|number| *number <= last)
    };
    let minute = next(59)?;
    let second = next(last_second)?;
    let mut digits = fraction.unwrap_or("0");
    let length = digits.len();
    let missing = 9_usize.checked_sub(digits.len())?;
    let nanos = take_number(&mut digits, length)? * 10_i64.pow(missing as u32);
    // A leap second is taken for the one before it.
    rest.is_empty().then_some(i128::from(hour * 3600 + minute * 60 + second.min(59)) * SECOND + i128::from(nanos))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use jiff::Timestamp;

    use super::{format_time, parse_time};

    #[test]
    fn days_over_eight_thousand_years_are_written_and_read_as_jiff_does() {
        for day in (0..50_000).chain((50_000..2_900_000).step_by(97)) {
            let since =
                Duration::new(day * 86_400 + day * 7 % 86_400, [0, 500_000_000, 120, 999_999_999][day as usize % 4]);
            let text = format_time(SystemTime::UNIX_EPOCH + since);
            assert_eq!(text, Timestamp::try_from(SystemTime::UNIX_EPOCH + since).expect("in range").to_string());
            assert_eq!(parse_time(&text), Some(since));
        }
    }

    #[test]
    fn every_form_is_taken_or_refused_as_jiff_does() {
        let parts: [&[&str]; 5] = [
            &[
                "2030-01-02",
                "20300102",
                "2030-0102",
                "+002030-01-02",
                "2024-02-29",
                "2100-02-29",
                "2030-13-01",
                "2030-00-01",
                "2030-04-00",
                "1969-12-31",
                "0000-01-01",
                "30-1-2",
                "203é-01-02",
                "",
            ],
            &["T", "t", " ", "_"],
            &[
                "03:04:05",
                "030405",
                "03:04",
                "0304",
                "03",
                "03:0405",
                "23:59:60",
                "24:00",
                "03:60",
                "03:04:05.6",
                "03:04:05,123456789",
                "03:04:05.1234567891",
                "03:04:05.",
                "03:04.5",
                "3:04",
                "03:04:05:06",
                "",
            ],
            &[
                "Z",
                "z",
                "+01:00",
                "-0130",
                "+01",
                "-00:00",
                "+01:02:03",
                "+01:02:03.6",
                "+25:59",
                "+26:00",
                "+01:60",
                "+1",
                " Z",
                "Z1",
                "",
            ],
            &["", "[Europe/Paris]", "[UTC][u-ca=iso8601]", "[UTC"],
        ];
        let extend = |texts: Vec<String>, ends: &[&str]| {
            texts.iter().flat_map(|text| ends.iter().map(move |end| format!("{text}{end}"))).collect()
        };
        for text in parts.into_iter().fold(vec![String::new()], extend) {
            let expected = text.parse::<Timestamp>().ok().and_then(|time| Duration::try_from(time.as_duration()).ok());
            assert_eq!(parse_time(&text), expected, "{text}");
        }
    }
}
