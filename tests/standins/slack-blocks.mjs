// Which blocks Slack accepts in a message, after https://docs.slack.dev/reference/block-kit.
//
// A rule is a function of a value and its JSON pointer, which throws what Slack would say of it.

import { isObject } from "./server.mjs";

class Problem extends Error {}

function must(holds, message, at) {
  if (!holds) throw new Problem(`${message} [json-pointer:${at}]`);
}

const length = (text) => [...text].length;
const isUnique = (values) => new Set(values).size === values.length;
const given = (items, key) => items.map((item) => item[key]).filter((value) => value !== undefined);

/** Every object in `value`, at any depth, with its pointer. */
function objectsIn(value, at = "") {
  if (typeof value !== "object" || value === null) return [];
  const inner = Object.entries(value).flatMap(([key, item]) => objectsIn(item, `${at}/${key}`));
  return isObject(value) ? [{ object: value, at }, ...inner] : inner;
}
const within = (value) => objectsIn(value).map(({ object }) => object);

const where = (holds, message) => (value, at) => must(holds(value), message, at);
const all = (...rules) => (value, at) => rules.forEach((rule) => rule(value, at));
const string = (longest = Infinity) =>
  all(
    where((value) => typeof value === "string", "must provide a string"),
    where((value) => value !== "", "must be more than 0 characters"),
    where((value) => length(value) <= longest, `must be less than ${longest + 1} characters`),
  );
const matching = (form) => all(string(), where((value) => form.test(value), "input must match regex pattern"));
const oneOf = (...words) => where((value) => words.includes(value), "must be a valid enum value");
const integer = (least, most = Infinity) => where((value) => Number.isInteger(value) && value >= least && value <= most, "invalid integer");
const number = where((value) => typeof value === "number", "must provide a number");
const flag = where((value) => typeof value === "boolean", "must provide a boolean");
const url = (start) => all(string(3000), where((value) => start.test(value) && !/\s/.test(value) && URL.canParse(value), "invalid url"));
const [link, web, https] = [url(/^(?!javascript:|data:)/i), url(/^https?:\/\//i), url(/^https:\/\//i)];
const id = matching(/^[A-Z0-9]+$/);
const date = all(matching(/^\d{4}-\d\d-\d\d$/), where((value) => new Date(value).toJSON()?.startsWith(value), "invalid date"));

const list = (rule, most = Infinity, least = 1) => (items, at) => {
  must(Array.isArray(items), "must provide an array", at);
  must(items.length >= least, `must provide at least ${least} items`, at);
  must(items.length <= most, `no more than ${most} items allowed`, at);
  items.forEach((item, index) => rule(item, `${at}/${index}`));
};
const distinct = (key) => where((items) => isUnique(given(items, key)), `${key} already exists`);

const object = (required, optional = {}) => (value, at) => {
  must(isObject(value), "must provide an object", at);
  for (const key of Object.keys(required)) must(key in value, `missing required field: ${key}`, at);
  for (const [key, field] of Object.entries(value)) {
    const rule = required[key] ?? optional[key];
    must(rule, `invalid additional property: ${key}`, at);
    rule(field, `${at}/${key}`);
  }
};
const some = (...keys) => where((value) => keys.some((key) => key in value), `must define one of ${keys.join(", ")}`);
const notBoth = (one, other) => where((value) => !(one in value && other in value), `cannot define both ${one} and ${other}`);

/** Something of one of these types, which are parted by spaces. */
const typed = (kinds) => (value, at) => {
  must(isObject(value), "must provide an object", at);
  const { type, ...fields } = value;
  must(kinds.split(/\s+/).includes(type), `unsupported type: ${type}`, at);
  TYPES[type](fields, at);
};
const text = (longest, kinds = "mrkdwn plain_text") => all(typed(kinds), (value, at) => string(longest)(value.text, `${at}/text`));
const plain = (longest) => text(longest, "plain_text");

const style = oneOf("primary", "danger");
const confirm = object({ title: plain(100), text: text(300), confirm: plain(30), deny: plain(30) }, { style });
const block = (required, optional) => object(required, { block_id: string(255), ...optional });
const element = (required, optional) => object(required, { action_id: string(255), confirm, ...optional });
const picker = (optional, required = {}) => element(required, { placeholder: plain(150), focus_on_load: flag, ...optional });
const multi = (optional) => picker({ max_selected_items: integer(1), ...optional });

const option = object({ text: plain(75), value: string(150) }, { description: plain(75) });
const choice = object({ text: text(75), value: string(150) }, { description: text(75) });
const options = (rule, most) => all(list(rule, most), distinct("value"));
const menu = { options: options(option, 100), option_groups: list(object({ label: plain(75), options: options(option, 100) }), 100) };
const hasMenu = all(some("options", "option_groups"), notBoth("options", "option_groups"));
const choosesAnOption = where((value) => {
  const offered = (value.options ?? value.option_groups.flatMap((group) => group.options)).map((one) => JSON.stringify(one));
  return [value.initial_option ?? value.initial_options ?? []].flat().every((one) => offered.includes(JSON.stringify(one)));
}, "initial option must be one of the options");

const PICKERS = `checkboxes radio_buttons datepicker timepicker static_select external_select users_select conversations_select
  channels_select multi_static_select multi_external_select multi_users_select multi_conversations_select multi_channels_select`;
const CHILDREN = "actions context divider file header image input layout rich_text section table video";
const BLOCKS = `${CHILDREN} card carousel container context_actions data_table data_visualization markdown plan task_card`;

const [image, richText] = [typed("image"), typed("rich_text")];
const label = { accessibility_label: string(75) };
const feedback = object({ text: plain(75), value: string(2000) }, label);
const inline = list(typed("text link emoji date user usergroup channel broadcast"));
const styled = (required, optional) => object(required, { style: where(isObject, "must provide an object"), ...optional });
const rows = (cells, most, least) =>
  all(list(list(typed(cells), 20), most, least), where((value) => value.every((row) => row.length === value[0].length), "uneven rows"));
const column = (value, at) => value === null || object({}, { align: oneOf("left", "center", "right"), is_wrapped: flag })(value, at);
const task = block(
  { task_id: string(), title: string(), status: oneOf("pending", "in_progress", "complete", "error") },
  { type: oneOf("task_card"), details: richText, output: richText, sources: list(typed("url")) },
);
const point = object({ label: string(20), value: number });
const plot = all(
  object({
    series: all(list(object({ name: string(20), data: list(point, 20) }), 12), distinct("name")),
    axis_config: object({ categories: list(string(20), 20) }, { x_label: string(50), y_label: string(50) }),
  }),
  where(({ series, axis_config: { categories } }) => series.every(({ data }) => `${given(data, "label").sort()}` === `${categories.toSorted()}`), "labels must match"),
);

const TYPES = {
  actions: all(
    block({ elements: list(typed(`button overflow workflow_button datetimepicker rich_text_input ${PICKERS}`), 25) }),
    (value, at) => distinct("action_id")(value.elements, at),
  ),
  card: all(
    block({}, { title: text(150), subtitle: text(150), body: text(200), subtext: text(200), hero_image: image, icon: image, actions: list(typed("button"), 3) }),
    some("title", "body", "hero_image", "actions"),
  ),
  carousel: block({ elements: list(typed("card"), 10) }),
  container: all(
    block(
      { child_blocks: list(typed(CHILDREN), 10) },
      { title: plain(150), rich_text_title: richText, subtitle: text(150), icon: image, width: oneOf("narrow", "standard", "wide", "full"), is_collapsible: flag },
    ),
    some("title", "rich_text_title"),
  ),
  context: block({ elements: list(typed("image mrkdwn plain_text"), 10) }),
  context_actions: block({ elements: all(list(typed("feedback_buttons icon_button"), 5), distinct("action_id")) }),
  data_table: block({ caption: string(), rows: rows("raw_text raw_number rich_text action_cell", 201, 2) }, { page_size: integer(1, 100) }),
  data_visualization: block({ title: string(50), chart: typed("pie bar area line") }),
  divider: block({}),
  file: block({ external_id: string(), source: oneOf("remote") }),
  header: block({ text: plain(150) }, { level: integer(1, 4) }),
  image: all(
    block({ alt_text: string(2000) }, { image_url: web, slack_file: all(object({}, { id, url: web }), some("id", "url"), notBoth("id", "url")), title: plain(2000) }),
    some("image_url", "slack_file"),
    notBoth("image_url", "slack_file"),
  ),
  input: block(
    { label: plain(2000), element: typed(`plain_text_input datetimepicker rich_text_input ${PICKERS}`) },
    { hint: plain(2000), optional: flag, dispatch_action: flag },
  ),
  layout: block({ label: string(150), rows: list(object({ items: list(object({ block: typed(BLOCKS) }), 3) }), 5) }),
  markdown: block({ text: string(12000) }),
  plan: block({ title: string(), tasks: all(list(task, 50), distinct("task_id")) }),
  rich_text: block({ elements: list(typed("rich_text_section rich_text_list rich_text_quote rich_text_preformatted")) }),
  section: all(
    block({}, { text: text(3000), fields: list(text(2000), 10), accessory: typed(`image button overflow workflow_button ${PICKERS}`), expand: flag }),
    some("text", "fields"),
  ),
  table: block({ rows: rows("raw_text raw_number rich_text", 100) }, { column_settings: list(column, 20) }),
  task_card: task,
  video: block(
    { video_url: https, thumbnail_url: web, alt_text: string(2000), title: plain(199) },
    { title_url: https, description: plain(199), author_name: string(49), provider_name: string(), provider_icon_url: web },
  ),

  button: element({ text: plain(75) }, { value: string(2000), url: link, style, ...label }),
  icon_button: element({ text: plain(75), icon: string() }, { value: string(2000), visible_to_user_ids: list(id), ...label }),
  feedback_buttons: element({ positive_button: feedback, negative_button: feedback }),
  workflow_button: element({ text: plain(75), workflow: object({ trigger: object({ url: https }) }) }, { style, ...label }),
  overflow: element({ options: options(object({ text: plain(75) }, { value: string(150), description: plain(75), url: link }), 5) }),
  checkboxes: all(picker({ initial_options: list(choice) }, { options: options(choice, 10) }), choosesAnOption),
  radio_buttons: all(picker({ initial_option: choice }, { options: options(choice, 10) }), choosesAnOption),
  static_select: all(picker({ ...menu, initial_option: option }), hasMenu, choosesAnOption),
  multi_static_select: all(multi({ ...menu, initial_options: list(option) }), hasMenu, choosesAnOption),
  external_select: picker({ initial_option: option, min_query_length: integer(0) }),
  multi_external_select: multi({ initial_options: list(option), min_query_length: integer(0) }),
  users_select: picker({ initial_user: id }),
  multi_users_select: multi({ initial_users: list(id) }),
  channels_select: picker({ initial_channel: id }),
  multi_channels_select: multi({ initial_channels: list(id) }),
  conversations_select: picker({ initial_conversation: id }),
  multi_conversations_select: multi({ initial_conversations: list(id) }),
  datepicker: picker({ initial_date: date }),
  timepicker: picker({ initial_time: matching(/^([01]\d|2[0-3]):[0-5]\d$/), timezone: string() }),
  datetimepicker: picker({ initial_date_time: integer(1e9, 1e10 - 1) }),
  plain_text_input: picker({ initial_value: string(3000), multiline: flag, min_length: integer(0, 3000), max_length: integer(1, 3000) }),
  rich_text_input: picker({ initial_value: richText }),
  url: object({ url: web, text: string() }),

  mrkdwn: object({ text: string(3000) }, { verbatim: flag }),
  plain_text: object({ text: string(3000) }, { emoji: flag }),
  raw_text: object({ text: string() }),
  raw_number: object({ value: number, text: string() }),
  action_cell: object({ element: typed("button") }),
  rich_text_section: object({ elements: inline }),
  rich_text_quote: object({ elements: inline }, { border: integer(0, 1) }),
  rich_text_preformatted: object({ elements: inline }, { border: integer(0, 1), language: string() }),
  rich_text_list: object({ elements: list(typed("rich_text_section")), style: oneOf("bullet", "ordered") }, { indent: integer(0, 8) }),
  text: styled({ text: string() }),
  link: styled({ url: link }, { text: string() }),
  emoji: styled({ name: string() }),
  date: styled({ timestamp: integer(0), format: string() }, { url: link, fallback: string() }),
  user: styled({ user_id: id }),
  usergroup: styled({ usergroup_id: id }),
  channel: styled({ channel_id: id }),
  broadcast: styled({ range: oneOf("here", "channel", "everyone") }),

  pie: object({ segments: list(all(point, where(({ value }) => value > 0, "must be greater than 0")), 12) }),
  bar: plot,
  area: plot,
  line: plot,
};

/** All the blocks of one type share a number of characters. */
const shared = (kind, most) =>
  where((blocks) => {
    const texts = given(within(within(blocks).filter(({ type }) => type === kind)), "text");
    return length(texts.filter((one) => typeof one === "string").join("")) <= most;
  }, `${kind} blocks must have less than ${most + 1} characters`);

const message = all(
  list(typed(BLOCKS), 50, 0),
  (blocks, at) => distinct("block_id")(within(blocks), at),
  shared("markdown", 12000),
  shared("table", 10000),
  shared("data_table", 20000),
);

const colorCode = matching(/^#([0-9a-f]{3}){1,2}$/i);
const attachedText = string(8000);
const olderAttachment = all(
  object(
    {},
    {
      ...Object.fromEntries(["text", "pretext", "title", "fallback", "author_name"].map((key) => [key, attachedText])),
      ...Object.fromEntries(["image_url", "thumb_url", "author_icon", "footer_icon"].map((key) => [key, web])),
      color: (value, at) => ["good", "warning", "danger"].includes(value) || colorCode(value, at),
      title_link: link,
      author_link: link,
      footer: string(300),
      ts: number,
      fields: list(object({}, { title: attachedText, value: attachedText, short: flag })),
      mrkdwn_in: list(oneOf("text", "pretext", "fields")),
    },
  ),
  some("text", "pretext", "title", "author_name", "image_url", "footer", "fields"),
);
const attachmentOfBlocks = object({ blocks: message }, { color: colorCode, fallback: attachedText });
const attachment = (value, at) => (value?.blocks ? attachmentOfBlocks : olderAttachment)(value, at);

function problemOf(rule, value, at) {
  try {
    rule(value, at);
  } catch (error) {
    if (error instanceof Problem) return error.message;
    throw error;
  }
}

/** Why Slack would refuse these blocks, if it would. */
export const blocksProblem = (blocks) => problemOf(message, blocks, "/blocks");

/** The same for attachments. It also refuses what Slack would take, and then cut or not show. */
export const attachmentsProblem = (attachments) => problemOf(list(attachment, Infinity, 0), attachments, "/attachments");

/** The `url` of each image that Slack fetches for these blocks, and the pointer `at` which it stands. */
export function imagesIn(blocks, place = "/blocks") {
  return objectsIn(blocks, place).flatMap(({ object: found, at }) =>
    ["image_url", "thumbnail_url"].filter((key) => key in found).map((key) => ({ url: found[key], at: `${at}/${key}` })),
  );
}
