//! What Slack takes in each block and element, from <https://docs.slack.dev/reference/block-kit>.
//!
//! Slack keeps adding types and fields, so one that is not listed here is sent as it is, except in [`Only`].

use Excess::*;
use Need::*;
use Rule::*;
use Scalar::*;

/// What a value must be.
#[derive(Clone, Copy)]
pub enum Rule {
    Is(Scalar),
    /// An `mrkdwn` or `plain_text` object, cut to this length.
    Text(usize),
    /// A `plain_text` object, cut to this length.
    Plain(usize),
    /// A block or an element of one of these types.
    Typed(&'static [&'static str]),
    /// As `Typed`, with the types in groups.
    Among(&'static [&'static [&'static str]]),
    /// An object that has no type.
    Object(&'static [Field]),
    /// As `Object`, and it loses any other field.
    Only(&'static [Field]),
    /// A list of at most so many items.
    List(&'static Rule, usize, Excess),
    /// A list in which an item's place counts, so that one that Slack would refuse becomes null.
    Row(&'static Rule, usize),
}

#[derive(Clone, Copy)]
pub enum Scalar {
    /// Text that is cut to this length.
    Words(usize),
    /// Text that would mean something else if it were cut.
    Exact(usize),
    /// A URL that starts with one of these. With none, any scheme will do.
    Url(&'static [&'static str]),
    OneOf(&'static [&'static str]),
    /// The id of a user, a group or a channel.
    Id,
    /// One of [`COLORS`], or a hex code.
    Color,
    Date,
    Time,
    Integer(i64, i64),
    Number,
    Flag,
}

/// What becomes of a list that is too long.
#[derive(Clone, Copy)]
pub enum Excess {
    /// It keeps its first items.
    Dropped,
    /// It keeps its first items, and the last says how many more there were.
    Counted,
    /// A part of it would mislead, so none is sent.
    Refused,
}

/// What becomes of an object when this field of it is missing, blank or refused.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// It goes.
    Required,
    /// It goes if it has none of its fields with this need.
    Either,
    /// It goes, unless the field was not there to begin with.
    Promised,
    /// It goes if the field is refused. An empty one is as good as none.
    Unaltered,
    /// It gets this text.
    Or(&'static str),
    /// It does without.
    Optional,
}

pub type Field = (&'static str, Need, Rule);

pub const MESSAGE: Rule = List(&Typed(BLOCKS), 50, Counted);
pub const LONGEST_TEXT: usize = 3000;
pub const LONGEST_URL: usize = 3000;

pub const ATTACHMENTS: Rule = List(&Only(ATTACHMENT), MOST_ATTACHMENTS, Dropped);
pub const MOST_ATTACHMENTS: usize = 100;
pub const LONGEST_ATTACHED_TEXT: usize = 8000;

/// The colors that have names, and the codes that Slack shows them in.
pub const COLORS: [(&str, &str); 3] = [("good", "#2eb886"), ("warning", "#daa038"), ("danger", "#a30200")];

/// The characters that all the blocks of these types in one message share.
pub const MARKDOWN: usize = 12_000;
pub const TABLES: [(&str, usize); 2] = [("table", 10_000), ("data_table", 20_000)];

/// The fields that Slack knows of this type, or None if the type is not known here.
pub fn fields(kind: &str) -> Option<impl Iterator<Item = &'static Field> + use<>> {
    let (_, own) = TYPES.iter().find(|(kinds, _)| kinds.contains(&kind))?;
    Some(own.iter().chain(COMMON))
}

const ANY: usize = usize::MAX;
const WEB: Rule = Is(Url(&["https://", "http://"]));
const HTTPS: Rule = Is(Url(&["https://"]));
const LINK: Rule = Is(Url(&[]));
const STYLE: Field = ("style", Optional, Is(OneOf(&["primary", "danger"])));
const VALUE: Field = ("value", Unaltered, Is(Exact(2000)));
const LABEL: Field = ("text", Required, Plain(75));
const IMAGE: Rule = Typed(&["image"]);
const RICH_TEXT: Rule = Typed(&["rich_text"]);
const IDS: Rule = List(&Is(Id), ANY, Dropped);

#[rustfmt::skip]
pub const BLOCKS: &[&str] = &[
    "actions", "call", "card", "carousel", "container", "context", "context_actions", "data_table", "data_visualization",
    "divider", "file", "header", "image", "input", "layout", "markdown", "plan", "rich_text", "section", "table",
    "task_card", "video",
];
#[rustfmt::skip]
const CHILDREN: &[&str] = &[
    "actions", "context", "divider", "file", "header", "image", "input", "layout", "rich_text", "section", "table", "video",
];
const BUTTONS: &[&str] = &["button", "overflow", "workflow_button"];
#[rustfmt::skip]
const PICKERS: &[&str] = &[
    "checkboxes", "radio_buttons", "datepicker", "timepicker",
    "static_select", "external_select", "users_select", "conversations_select", "channels_select",
    "multi_static_select", "multi_external_select", "multi_users_select", "multi_conversations_select",
    "multi_channels_select",
];
const WIDE: &[&str] = &["datetimepicker", "rich_text_input"];
const INPUTS: &[&str] = &["plain_text_input", "email_text_input", "url_text_input", "number_input"];
const INLINE: &[&str] = &["text", "link", "emoji", "date", "user", "usergroup", "channel", "broadcast"];
const PARAGRAPHS: &[&str] = &["rich_text_section", "rich_text_list", "rich_text_quote", "rich_text_preformatted"];

const ATTACHED_TEXT: Rule = Is(Words(LONGEST_ATTACHED_TEXT));
const ATTACHED_FIELD: &[Field] =
    &[("title", Either, ATTACHED_TEXT), ("value", Either, ATTACHED_TEXT), ("short", Optional, Is(Flag))];

/// From <https://api.slack.com/reference/messaging/attachments>.
const ATTACHMENT: &[Field] = &[
    ("text", Either, ATTACHED_TEXT),
    ("blocks", Either, MESSAGE),
    ("title", Either, ATTACHED_TEXT),
    ("pretext", Either, ATTACHED_TEXT),
    ("fields", Either, List(&Only(ATTACHED_FIELD), ANY, Dropped)),
    ("image_url", Either, WEB),
    ("author_name", Either, ATTACHED_TEXT),
    ("footer", Either, Is(Words(300))),
    ("color", Optional, Is(Color)),
    ("fallback", Optional, ATTACHED_TEXT),
    ("title_link", Optional, LINK),
    ("author_link", Optional, LINK),
    ("author_icon", Optional, WEB),
    ("thumb_url", Optional, WEB),
    ("footer_icon", Optional, WEB),
    ("ts", Optional, Is(Number)),
    ("mrkdwn_in", Optional, List(&Is(OneOf(&["text", "pretext", "fields"])), ANY, Dropped)),
];

/// These mean the same in every type that has them.
const COMMON: &[Field] = &[
    ("block_id", Optional, Is(Exact(255))),
    ("action_id", Unaltered, Is(Exact(255))),
    // Without its dialog, one click would do what the author wanted confirmed.
    ("confirm", Promised, Only(CONFIRM)),
    ("placeholder", Optional, Plain(150)),
    ("accessibility_label", Optional, Is(Words(75))),
    ("focus_on_load", Optional, Is(Flag)),
    ("max_selected_items", Optional, Is(Integer(1, i64::MAX))),
];
const CONFIRM: &[Field] = &[
    ("title", Or("Are you sure?"), Plain(100)),
    ("text", Required, Text(300)),
    ("confirm", Or("Yes"), Plain(30)),
    ("deny", Or("Cancel"), Plain(30)),
    STYLE,
];

const OPTION_VALUE: Field = ("value", Required, Is(Exact(150)));
const DESCRIPTION: Field = ("description", Optional, Plain(75));
const OPTION: Rule = Only(&[LABEL, OPTION_VALUE, DESCRIPTION]);
const MENU_ITEM: Rule = Only(&[LABEL, DESCRIPTION, ("value", Promised, Is(Exact(150))), ("url", Promised, LINK)]);
const CHOICE: Rule = Only(&[("text", Required, Text(75)), OPTION_VALUE, ("description", Optional, Text(75))]);
const OPTIONS: Rule = List(&OPTION, 100, Dropped);
const OPTION_GROUP: Rule = Only(&[("label", Required, Plain(75)), ("options", Required, OPTIONS)]);

const SLACK_FILE: Rule = Only(&[("id", Either, Is(Id)), ("url", Either, WEB)]);
const FEEDBACK: Rule =
    Only(&[LABEL, ("value", Required, Is(Exact(2000))), ("accessibility_label", Optional, Is(Words(75)))]);
const COLUMN: Rule =
    Only(&[("align", Optional, Is(OneOf(&["left", "center", "right"]))), ("is_wrapped", Optional, Is(Flag))]);
const LAYOUT_ROW: Rule =
    Object(&[("items", Required, List(&Object(&[("block", Required, Typed(BLOCKS))]), 3, Dropped))]);
const TASK: &[Field] = &[
    ("task_id", Required, Is(Exact(ANY))),
    ("title", Required, Is(Words(ANY))),
    ("status", Required, Is(OneOf(&["pending", "in_progress", "complete", "error"]))),
    ("details", Optional, RICH_TEXT),
    ("output", Optional, RICH_TEXT),
    ("sources", Optional, List(&Typed(&["url"]), ANY, Dropped)),
];
const POINT: Rule = Only(&[("label", Required, Is(Words(20))), ("value", Required, Is(Number))]);
const SERIES: Rule = Only(&[("name", Required, Is(Words(20))), ("data", Required, List(&POINT, 20, Refused))]);
const AXES: Rule = Only(&[
    ("categories", Required, List(&Is(Words(20)), 20, Refused)),
    ("x_label", Optional, Is(Words(50))),
    ("y_label", Optional, Is(Words(50))),
]);

#[rustfmt::skip]
const TYPES: &[(&[&str], &[Field])] = &[
    // Blocks
    (&["actions"], &[("elements", Required, List(&Among(&[BUTTONS, PICKERS, WIDE]), 25, Dropped))]),
    (&["call"], &[("call_id", Required, Is(Exact(ANY)))]),
    (&["card"], &[
        ("title", Either, Text(150)), ("body", Either, Text(200)), ("hero_image", Either, IMAGE),
        ("actions", Either, List(&Typed(&["button"]), 3, Dropped)),
        ("subtitle", Optional, Text(150)), ("subtext", Optional, Text(200)), ("icon", Optional, IMAGE),
    ]),
    (&["carousel"], &[("elements", Required, List(&Typed(&["card"]), 10, Dropped))]),
    (&["container"], &[
        ("title", Either, Plain(150)), ("rich_text_title", Either, RICH_TEXT), ("subtitle", Optional, Text(150)),
        ("child_blocks", Required, List(&Typed(CHILDREN), 10, Counted)), ("icon", Optional, IMAGE),
        ("width", Optional, Is(OneOf(&["narrow", "standard", "wide", "full"]))),
    ]),
    (&["context"], &[("elements", Required, List(&Typed(&["image", "mrkdwn", "plain_text"]), 10, Counted))]),
    (&["context_actions"], &[
        ("elements", Required, List(&Typed(&["feedback_buttons", "icon_button"]), 5, Dropped)),
    ]),
    (&["data_table"], &[
        ("rows", Required, List(&Row(&Typed(&["raw_text", "raw_number", "rich_text", "action_cell"]), 20), 201, Counted)),
        ("caption", Or("Table"), Is(Words(ANY))), ("page_size", Optional, Is(Integer(1, 100))),
    ]),
    (&["data_visualization"], &[
        ("title", Required, Is(Words(50))), ("chart", Required, Typed(&["pie", "bar", "area", "line"])),
    ]),
    (&["divider"], &[]),
    (&["file"], &[("external_id", Required, Is(Exact(ANY))), ("source", Or("remote"), Is(OneOf(&["remote"])))]),
    (&["header"], &[("text", Required, Plain(150)), ("level", Optional, Is(Integer(1, 4)))]),
    (&["image"], &[
        ("image_url", Either, WEB), ("slack_file", Either, SLACK_FILE),
        ("alt_text", Or("image"), Is(Words(2000))), ("title", Optional, Plain(2000)),
    ]),
    (&["input"], &[
        ("label", Required, Plain(2000)), ("element", Required, Among(&[INPUTS, PICKERS, WIDE])),
        ("hint", Optional, Plain(2000)), ("optional", Optional, Is(Flag)), ("dispatch_action", Optional, Is(Flag)),
    ]),
    (&["layout"], &[("label", Required, Is(Words(150))), ("rows", Required, List(&LAYOUT_ROW, 5, Dropped))]),
    (&["markdown"], &[("text", Required, Is(Words(MARKDOWN)))]),
    (&["plan"], &[("title", Required, Is(Words(ANY))), ("tasks", Required, List(&Object(TASK), 50, Dropped))]),
    (&["rich_text"], &[("elements", Required, List(&Typed(PARAGRAPHS), ANY, Dropped))]),
    (&["section"], &[
        ("text", Either, Text(LONGEST_TEXT)), ("fields", Either, List(&Text(2000), 10, Counted)),
        ("accessory", Optional, Among(&[BUTTONS, PICKERS, &["image"]])), ("expand", Optional, Is(Flag)),
    ]),
    (&["table"], &[
        ("rows", Required, List(&Row(&Typed(&["raw_text", "raw_number", "rich_text"]), 20), 100, Counted)),
        ("column_settings", Optional, Row(&COLUMN, 20)),
    ]),
    (&["task_card"], TASK),
    (&["video"], &[
        ("video_url", Required, HTTPS), ("thumbnail_url", Required, WEB), ("alt_text", Or("video"), Is(Words(2000))),
        ("title", Or("Video"), Plain(199)), ("title_url", Optional, HTTPS), ("description", Optional, Plain(199)),
        ("author_name", Optional, Is(Words(49))), ("provider_name", Optional, Is(Words(ANY))),
        ("provider_icon_url", Optional, WEB),
    ]),
    // Only modals take this, so it has no place in any list above.
    (&["alert"], &[]),

    // Elements
    (&["button"], &[LABEL, VALUE, STYLE, ("url", Promised, LINK), ("agent_prompt", Unaltered, Is(Exact(4000)))]),
    (&["icon_button"], &[LABEL, VALUE, ("icon", Required, Is(Exact(ANY))), ("visible_to_user_ids", Promised, IDS)]),
    (&["feedback_buttons"], &[("positive_button", Required, FEEDBACK), ("negative_button", Required, FEEDBACK)]),
    (&["workflow_button"], &[
        LABEL, STYLE, ("workflow", Required, Object(&[("trigger", Required, Object(&[("url", Required, HTTPS)]))])),
    ]),
    (&["overflow"], &[("options", Required, List(&MENU_ITEM, 5, Dropped))]),
    (&["checkboxes", "radio_buttons"], &[
        ("options", Required, List(&CHOICE, 10, Dropped)),
        ("initial_option", Optional, CHOICE), ("initial_options", Optional, List(&CHOICE, 10, Dropped)),
    ]),
    (&["static_select", "multi_static_select"], &[
        ("options", Either, OPTIONS), ("option_groups", Either, List(&OPTION_GROUP, 100, Dropped)),
        ("initial_option", Optional, OPTION), ("initial_options", Optional, OPTIONS),
    ]),
    (&["external_select", "multi_external_select"], &[
        ("initial_option", Optional, OPTION), ("initial_options", Optional, OPTIONS),
        ("min_query_length", Optional, Is(Integer(0, i64::MAX))),
    ]),
    (&["users_select", "multi_users_select"], &[("initial_user", Optional, Is(Id)), ("initial_users", Optional, IDS)]),
    (&["channels_select", "multi_channels_select"], &[
        ("initial_channel", Optional, Is(Id)), ("initial_channels", Optional, IDS),
    ]),
    (&["conversations_select", "multi_conversations_select"], &[
        ("initial_conversation", Optional, Is(Id)), ("initial_conversations", Optional, IDS),
    ]),
    (&["datepicker"], &[("initial_date", Optional, Is(Date))]),
    (&["timepicker"], &[("initial_time", Optional, Is(Time)), ("timezone", Optional, Is(Exact(ANY)))]),
    (&["datetimepicker"], &[("initial_date_time", Optional, Is(Integer(1_000_000_000, 9_999_999_999)))]),
    (&["plain_text_input"], &[
        ("initial_value", Optional, Is(Exact(3000))), ("multiline", Optional, Is(Flag)),
        ("min_length", Optional, Is(Integer(0, 3000))), ("max_length", Optional, Is(Integer(1, 3000))),
    ]),
    (&["email_text_input", "url_text_input", "number_input"], &[("initial_value", Optional, Is(Exact(3000)))]),
    (&["rich_text_input"], &[("initial_value", Optional, RICH_TEXT)]),
    (&["url"], &[("url", Required, WEB), ("text", Required, Is(Words(ANY)))]),

    // Text. In rich text and in a cell, a space counts.
    (&["mrkdwn", "plain_text"], &[]),
    (&["text", "raw_text"], &[("text", Required, Is(Exact(ANY)))]),
    (&["raw_number"], &[("value", Required, Is(Number)), ("text", Optional, Is(Exact(ANY)))]),
    (&["action_cell"], &[("element", Required, Typed(&["button"]))]),
    (&["rich_text_section", "rich_text_quote", "rich_text_preformatted"], &[
        ("elements", Required, List(&Typed(INLINE), ANY, Dropped)),
    ]),
    (&["rich_text_list"], &[
        ("elements", Required, List(&Typed(&["rich_text_section"]), ANY, Dropped)),
        ("style", Or("bullet"), Is(OneOf(&["bullet", "ordered"]))), ("indent", Optional, Is(Integer(0, 8))),
    ]),
    (&["link"], &[("url", Required, LINK), ("text", Optional, Is(Exact(ANY)))]),
    (&["emoji"], &[("name", Required, Is(Exact(ANY)))]),
    (&["date"], &[
        ("timestamp", Required, Is(Integer(0, i64::MAX))), ("format", Required, Is(Exact(ANY))),
        ("url", Optional, LINK), ("fallback", Optional, Is(Exact(ANY))),
    ]),
    (&["user"], &[("user_id", Required, Is(Id))]),
    (&["usergroup"], &[("usergroup_id", Required, Is(Id))]),
    (&["channel"], &[("channel_id", Required, Is(Id))]),
    (&["broadcast"], &[("range", Required, Is(OneOf(&["here", "channel", "everyone"])))]),

    // Charts
    (&["pie"], &[("segments", Required, List(&POINT, 12, Refused))]),
    (&["bar", "area", "line"], &[
        ("series", Required, List(&SERIES, 12, Refused)), ("axis_config", Required, AXES),
    ]),
];
