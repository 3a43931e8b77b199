//! Holding one text, number or flag to its rule.

use serde_json::{Number, Value};
use url::Url;

use super::cut::{cut, length};
use super::limits::{COLORS, LONGEST_URL, Scalar};

/// The value as Slack wants it, or what is wrong with it. Slack is strict about JSON's types and an
/// event is not, so a number will do for text, and text for a number.
pub fn fit(value: &Value, rule: Scalar) -> Result<Value, String> {
    let mut text = text_of(value).ok_or("is a list or an object")?;
    let word = text.trim();
    let word_if = |is_right: bool, wanted: &str| is_right.then(|| word.into()).ok_or(format!("is not {wanted}"));
    match rule {
        Scalar::Words(longest) => {
            cut(&mut text, longest);
            Ok(text.into())
        }
        Scalar::Exact(longest) => within(text, longest),
        Scalar::Url(starts) => within(url(word, starts)?, LONGEST_URL),
        Scalar::OneOf(words) => word_if(words.contains(&word), &words.join(" or ")),
        Scalar::Id => word_if(word.bytes().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit()), "a Slack id"),
        Scalar::Color => {
            color(word).map(Value::from).ok_or("is not good, warning, danger or a code like #439fe0".into())
        }
        Scalar::Date => {
            word_if(has_form(word, "0000-00-00") && word.parse::<jiff::civil::Date>().is_ok(), "a date like 2030-12-31")
        }
        Scalar::Time => {
            word_if(has_form(word, "00:00") && word.parse::<jiff::civil::Time>().is_ok(), "a time like 23:59")
        }
        Scalar::Integer(least, most) => match word.parse::<i64>() {
            Ok(number) if number < least => Err(format!("is less than {least}")),
            Ok(number) if number > most => Err(format!("is more than {most}")),
            number => number.map(Value::from).map_err(|_| "is not a whole number".into()),
        },
        Scalar::Number => word.parse::<Number>().map(Value::from).map_err(|_| "is not a number".into()),
        Scalar::Flag => word.parse::<bool>().map(Value::from).map_err(|_| "is not true or false".into()),
    }
}

/// None for a list or an object, whose JSON was never searched for mentions.
pub fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::Array(_) | Value::Object(_) => None,
        Value::Null => Some(String::new()),
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

fn within(text: String, longest: usize) -> Result<Value, String> {
    if length(&text) > longest { Err(format!("has more than {longest} characters")) } else { Ok(text.into()) }
}

fn color(word: &str) -> Option<String> {
    let (name, digits) = (word.to_lowercase(), word.strip_prefix('#').unwrap_or(word));
    let is_code = matches!(digits.len(), 3 | 6) && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    if is_code { Some(format!("#{digits}")) } else { COLORS.iter().any(|(known, _)| *known == name).then_some(name) }
}

/// `0` in `form` stands for any digit.
fn has_form(text: &str, form: &str) -> bool {
    text.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).eq(form.chars())
}

fn url(text: &str, starts: &[&str]) -> Result<String, String> {
    let parsed = Url::parse(text).map_err(|_| "is not a URL")?;
    let has_start = |start: &&str| text.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start));
    if !starts.is_empty() && !starts.iter().any(has_start) {
        return Err(format!("does not start with {}", starts.join(" or ")));
    }
    let is_clean = !text.contains(|c: char| c.is_whitespace() || c.is_control() || "<>\"".contains(c));
    match parsed.scheme() {
        "http" | "https" if !["http://", "https://"].iter().any(has_start) => Err("is not a URL".into()),
        "javascript" | "data" => Err("is not a URL that Slack opens".into()),
        _ if is_clean => Ok(text.into()),
        // A browser would encode a space in the same way.
        "http" | "https" => Ok(parsed.into()),
        _ => Err("is not a URL".into()),
    }
}
