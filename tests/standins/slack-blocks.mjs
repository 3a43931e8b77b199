// Slack's rules for the content of a message: which blocks it accepts, and whom a message pings.

import { isObject } from "./server.mjs";

const length = (text) => [...text].length;

function textProblem(object, longest, types = ["mrkdwn", "plain_text"]) {
  if (!isObject(object) || !types.includes(object.type)) return `must be a text object of type ${types.join(" or ")}`;
  if (typeof object.text !== "string") return "text must be a string";
  if (object.text === "") return "must be more than 0 characters";
  if (length(object.text) > longest) return `must be less than ${longest + 1} characters`;
  const allowed = ["type", "text", object.type === "mrkdwn" ? "verbatim" : "emoji"];
  const extra = Object.keys(object).find((key) => !allowed.includes(key));
  return extra && `invalid additional property: ${extra}`;
}

function listProblem(list, most, itemProblem) {
  if (!Array.isArray(list) || list.length === 0) return "must provide at least 1 items";
  if (list.length > most) return `no more than ${most} items allowed`;
  return list.map(itemProblem).find(Boolean);
}

function urlProblem(url) {
  return typeof url === "string" && URL.canParse(url) && url.length <= 3000 ? undefined : "invalid url";
}

function imageProblem({ image_url: url, alt_text: alt }) {
  return urlProblem(url) ?? (typeof alt === "string" && length(alt) <= 2000 ? undefined : "invalid alt_text");
}

function elementProblem(element) {
  if (typeof element?.type !== "string") return "must provide an object with a type";
  if (element.type === "image") return imageProblem(element);
  if (element.type !== "button") return undefined;
  return textProblem(element.text, 75, ["plain_text"]) ?? ("url" in element ? urlProblem(element.url) : undefined);
}

function richProblem(element) {
  if (element?.type === "text") return typeof element.text === "string" && element.text ? undefined : "empty text";
  if (!element?.type?.startsWith("rich_text")) return element?.type ? undefined : "missing type";
  return listProblem(element.elements, Infinity, richProblem);
}

const BLOCKS = {
  section: ({ text, fields, accessory }) =>
    (text === undefined && fields === undefined && "must define either `text` or `fields`") ||
    (text !== undefined && textProblem(text, 3000)) ||
    (fields !== undefined && listProblem(fields, 10, (field) => textProblem(field, 2000))) ||
    (accessory !== undefined && elementProblem(accessory)),
  header: ({ text }) => textProblem(text, 150, ["plain_text"]),
  context: ({ elements }) =>
    listProblem(elements, 10, (item) => (item?.type === "image" ? imageProblem(item) : textProblem(item, 3000))),
  actions: ({ elements }) => listProblem(elements, 25, elementProblem),
  image: (block) => imageProblem(block) || (block.title !== undefined && textProblem(block.title, 2000, ["plain_text"])),
  markdown: ({ text }) => (typeof text !== "string" || text === "" || length(text) > 12000) && "invalid markdown text",
  rich_text: richProblem,
  divider: () => undefined,
};

function blockProblem(block, index, blocks) {
  const id = block?.block_id;
  const problem =
    (!Object.hasOwn(BLOCKS, block?.type) && "unsupported type") ||
    (id !== undefined && (typeof id !== "string" || length(id) > 255) && "invalid block_id") ||
    (id !== undefined && blocks.findIndex((other) => other?.block_id === id) < index && "block_id already exists") ||
    BLOCKS[block.type](block);
  return problem && `${problem} [json-pointer:/blocks/${index}]`;
}

/** Why Slack would refuse these blocks, if it would. */
export function blocksProblem(blocks) {
  if (!Array.isArray(blocks)) return "must provide an array [json-pointer:/blocks]";
  return blocks.length === 0 ? undefined : listProblem(blocks, 50, blockProblem);
}

function pingedByText(text, bareNames) {
  const marked = [...text.matchAll(/<(?:!(here|channel|everyone|group|subteam\^\w+)|@(\w+))(?:\|[^>]*)?>/g)];
  const bare = bareNames ? [...text.replace(/<[^>]*>/g, " ").matchAll(/(?<!\w)@(\w[\w.-]*)/g)] : [];
  return [...marked, ...bare].map((match) => match[1] ?? match[2]);
}

function pingedByNode(node) {
  if (typeof node !== "object" || node === null) return [];
  if (node.type === "mrkdwn") return pingedByText(node.text, node.verbatim !== true);
  // Slack does not document what a markdown block parses, so assume the worst.
  if (node.type === "markdown") return pingedByText(node.text, true);
  if (node.type === "broadcast") return [node.range];
  if (node.type === "user") return [node.user_id];
  if (node.type === "usergroup") return [`subteam^${node.usergroup_id}`];
  return Object.values(node).flatMap(pingedByNode);
}

/** Whom a message would notify: `here`, `channel`, `everyone`, user ids and group names. */
export function pinged(message) {
  const bareNames = Boolean(message.link_names) || message.parse === "full";
  return [...pingedByText(message.text ?? "", bareNames), ...pingedByNode(message.blocks)];
}
