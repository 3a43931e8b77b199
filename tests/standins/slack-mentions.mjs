// Whom a Slack message pings.

function pingedByText(text, bareNames) {
  const marked = [...text.matchAll(/<(?:!(here|channel|everyone|group|subteam\^\w+)|@(\w+))(?:\|[^>]*)?>/g)];
  const bare = bareNames ? [...text.replace(/<[^>]*>/g, " ").matchAll(/(?<!\w)@(\w[\w.-]*)/g)] : [];
  return [...marked, ...bare].map((match) => match[1] ?? match[2]);
}

function pingedByNode(node) {
  if (typeof node !== "object" || node === null) return [];
  if (node.type === "mrkdwn") return pingedByText(node.text, node.verbatim !== true);
  // Slack does not document what a markdown block parses, so assume the worst, in code too.
  if (node.type === "markdown") return pingedByText(node.text.replace(/\\(?=[<>!@])/g, "").replace(/&(#0*64|#x0*40|commat);/gi, "@"), true);
  if (node.type === "broadcast") return [node.range];
  if (node.type === "user" || node.type === "canvas_user_mention") return [node.user_id];
  if (node.type === "usergroup") return [`subteam^${node.usergroup_id}`];
  return Object.values(node).flatMap(pingedByNode);
}

/** Whom a message would notify: `here`, `channel`, `everyone`, user ids and group names. */
export function pinged(message) {
  const bareNames = Boolean(message.link_names) || message.parse === "full";
  const attachments = message.attachments ?? [];
  const attached = attachments.flatMap((one) => [one, ...(one.fields ?? [])]).flatMap(Object.values);
  const texts = [message.text, ...attached].filter((text) => typeof text === "string");
  const markdown = message.markdown_text && { type: "markdown", text: message.markdown_text };
  return [...texts.flatMap((text) => pingedByText(text, bareNames)), ...pingedByNode([message.blocks, attachments, markdown])];
}
