//! The subscription rewrite: what it sends is GraphQL, whatever the query and whatever the cursor.

#![no_main]

use hookspan_sources::{Resume, rewrite_subscription};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (query, cursor) = text.split_once('\0').map_or((text, None), |(query, cursor)| (query, Some(cursor.into())));
    let resume = Resume { field: "cursor".into(), argument: "cursor".into() };
    match rewrite_subscription(query, &resume, cursor.as_ref()) {
        Ok(sent) => assert!(graphql_parser::parse_query::<&str>(&sent).is_ok(), "{sent}"),
        Err(error) => assert!(query.is_char_boundary(error.offset), "{error:?}"),
    }
});
