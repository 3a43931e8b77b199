//! Which events a consumer on a broker collects.

use hookspan_core::ConsumerSpec;
use serde::{Deserialize, Serialize};

/// No source's name has a colon. So a release that routes by source alone reads the same list, and gives
/// the consumer every type. And when such a release declares a consumer, the others do likewise.
const TYPE: &str = "type:";

/// It is stored as one list: the sources, and then each of the types after [`TYPE`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<String>", into = "Vec<String>")]
pub(crate) struct Interest {
    pub sources: Vec<String>,
    /// With none, it takes every type.
    pub types: Vec<String>,
}

impl Interest {
    pub fn of(consumer: &ConsumerSpec, types: &[String]) -> Self {
        Self { sources: consumer.sources.clone(), types: types.into() }
    }
}

impl From<Vec<String>> for Interest {
    fn from(mut sources: Vec<String>) -> Self {
        let types = sources.iter().filter_map(|entry| entry.strip_prefix(TYPE)).map(Into::into).collect();
        sources.retain(|entry| !entry.starts_with(TYPE));
        Self { sources, types }
    }
}

impl From<Interest> for Vec<String> {
    fn from(Interest { sources, types }: Interest) -> Self {
        sources.into_iter().chain(types.iter().map(|pattern| format!("{TYPE}{pattern}"))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_stored_as_a_list_that_begins_with_its_sources() {
        let interest = Interest { sources: vec!["repo".into()], types: vec!["issues.*".into(), "type:x".into()] };
        let stored = serde_json::to_string(&interest).unwrap();
        assert_eq!(stored, r#"["repo","type:issues.*","type:type:x"]"#);
        assert_eq!(serde_json::from_str::<Interest>(&stored).unwrap(), interest);
        assert_eq!(serde_json::from_str::<Interest>(r#"["repo"]"#).unwrap().types, [""; 0]);
    }
}
