// A strict stand-in for Slack's Web API, incoming webhooks and response URLs.
//
//   const slack = await startSlack(t, { users: { "ada@example.com": "U01" } });
//
//   apiUrl, token   for a connection's `url` and `token`
//   webhookUrl      for its `webhook_url`; it posts to #general
//   messages        each accepted message as it stands now: the arguments sent, with `channel` (an id),
//                   `name` (as in #design, or the user's id), `ts`, `at`, `edits` and `pinged`
//   responseUrl()   a new `response_url`, which takes five answers
//   responses       each answer that one of those took: the arguments sent, with `pinged`
//   refused         the error code of each refusal
//   remove(ts)      deletes a message, as a person might; it stays in `messages`, with `deleted`
//
// Options: `channels` (names; without it every channel exists), `users` (ids by email), `tokens`,
// `downloads` (says of an image's URL whether Slack can fetch it; without it every one can be), and
// `pace`: a channel takes a burst of 3 messages, then one every `pace` ms (0 for no limit).
// See server.mjs for `requests` and `fail`.

import { accepts, bearerToken, isObject, Refusal, serve } from "./server.mjs";
import { attachmentsProblem, blocksProblem, imagesIn } from "./slack-blocks.mjs";
import { pinged } from "./slack-mentions.mjs";

const TOKEN = "xoxb-stand-in-token";
const WEBHOOK_PATH = "/services/T0001/B0001/stand-in-webhook-secret";
const BURST = 3;
const RESPONSES_PATH = "/commands/T0001/";
const TAKE_ONLY_FORMS = ["users.lookupByEmail", "users.info"];
const WEBHOOK_STATUS = { no_service: 404, expired_url: 404, used_url: 404 };

class SlackError extends Error {
  constructor(code, detail) {
    super(code);
    this.detail = detail;
  }
}

function checkAttachments(attachments, downloads) {
  const problem = attachmentsProblem(attachments);
  if (problem) throw new SlackError("invalid_attachments", problem);
  if (attachments.length > 100) throw new SlackError("too_many_attachments");
  const images = attachments.flatMap(({ blocks }, index) => imagesIn(blocks, `/attachments/${index}/blocks`));
  const missing = images.find(({ url }) => !downloads(url));
  if (missing) throw new SlackError("invalid_attachments", `downloading image failed [json-pointer:${missing.at}]`);
}

function checkContent({ text, blocks, attachments = [], markdown_text: markdown }, downloads) {
  checkAttachments(attachments, downloads);
  if (text !== undefined && typeof text !== "string") throw new SlackError("invalid_arguments", "text must be a string");
  const problem = blocks !== undefined && blocksProblem(blocks);
  if (problem) throw new SlackError("invalid_blocks", problem);
  const missing = imagesIn(blocks).find(({ url }) => !downloads(url));
  if (missing) throw new SlackError("invalid_blocks", `downloading image failed [json-pointer:${missing.at}]`);
  if (!text?.trim() && !blocks?.length && !attachments.length && !markdown) throw new SlackError("no_text");
}

function parsed(name, text) {
  try {
    return JSON.parse(text);
  } catch {
    throw new SlackError(`invalid_${name}_format`);
  }
}

/** The arguments of a Web API call. Every method reads a form, and not all read JSON. */
function argumentsOf(request, method) {
  if (!/json/.test(request.headers["content-type"] ?? "") || !request.text) {
    const form = { ...request.query, ...Object.fromEntries(new URLSearchParams(request.text)) };
    for (const name of ["blocks", "attachments"].filter((one) => one in form)) form[name] = parsed(name, form[name]);
    return form;
  }
  if (TAKE_ONLY_FORMS.includes(method)) throw new SlackError("invalid_arguments");
  if (request.json === undefined) throw new SlackError("invalid_json");
  if (!isObject(request.json)) throw new SlackError("json_not_object");
  return request.json;
}

export async function startSlack(t, { channels, users = {}, tokens = [TOKEN], pace = 1000, downloads = () => true } = {}) {
  const messages = [];
  const refused = [];
  const known = [];
  const responses = [];
  const answersLeft = new Map();

  function channelNamed(name) {
    if (!known.some((channel) => channel.name === name)) {
      const id = `${name.startsWith("#") ? "C" : "D"}${String(known.length + 1).padStart(8, "0")}`;
      known.push({ name, id, busyUntil: 0 });
    }
    return known.find((channel) => channel.name === name);
  }

  function findChannel(given) {
    if (typeof given !== "string" || given === "") throw new SlackError("channel_not_found");
    const byId = known.find((channel) => channel.id === given);
    if (byId) return byId;
    if (Object.values(users).includes(given)) return channelNamed(given);
    const name = `#${given.replace(/^#/, "")}`;
    if (channels && !channels.includes(name)) throw new SlackError("channel_not_found");
    return channelNamed(name);
  }

  function keepPace(channel) {
    const now = Date.now();
    if (channel.busyUntil - now > (BURST - 1) * pace) {
      refused.push("ratelimited");
      throw new Refusal({ status: 429, headers: { "retry-after": "1" }, json: { ok: false, error: "ratelimited" } });
    }
    channel.busyUntil = Math.max(channel.busyUntil, now) + pace;
  }

  function post(channel, sent) {
    checkContent(sent, downloads);
    if (sent.thread_ts !== undefined && !(typeof sent.thread_ts === "string" && /^\d+\.\d{6}$/.test(sent.thread_ts))) {
      throw new SlackError("invalid_thread_ts");
    }
    if (sent.icon_url !== undefined && !/^https?:\/\/\S+$/.test(sent.icon_url)) throw new SlackError("invalid_arguments", "invalid icon_url");
    if (sent.reply_broadcast && !sent.thread_ts) throw new SlackError("invalid_arguments", "reply_broadcast needs thread_ts");
    keepPace(channel);
    // The last zero is lost by anything that takes a ts for a number.
    const ts = `1700000000.${String((messages.length + 1) * 10).padStart(6, "0")}`;
    const message = { ...sent, channel: channel.id, name: channel.name, ts, at: Date.now(), edits: 0 };
    if (sent.text) message.text = [...sent.text].slice(0, 40000).join("");
    // A reply to a message that is not there goes to the channel, and is no error.
    if (!findMessage(channel.id, sent.thread_ts)) delete message.thread_ts;
    messages.push({ ...message, pinged: pinged(sent) });
    return { channel: channel.id, ts, message: { type: "message", text: message.text, ts, thread_ts: message.thread_ts } };
  }

  function findMessage(channel, ts) {
    return messages.find((message) => message.channel === channel && message.ts === ts && !message.deleted);
  }

  function remove(ts) {
    messages.find((message) => message.ts === ts).deleted = true;
  }

  const methods = {
    "auth.test": () => ({ team: "Stand-in", user: "hookspan" }),
    "chat.postMessage": (sent) => post(findChannel(sent.channel), sent),
    "chat.update"(sent) {
      // Unlike a post, an update needs the channel's id.
      if (!known.some(({ id }) => id === sent.channel)) throw new SlackError("channel_not_found");
      const message = findMessage(sent.channel, sent.ts);
      if (!message) throw new SlackError("message_not_found");
      checkContent(sent, downloads);
      if (Buffer.byteLength(sent.text ?? "") > 4000) throw new SlackError("msg_too_long");
      if (["username", "icon_emoji", "icon_url", "thread_ts"].some((name) => name in sent)) throw new SlackError("invalid_arguments");
      // Text takes the place of the blocks too. All else that is not named stays.
      Object.assign(message, sent.text ? { blocks: undefined } : {}, sent, { edits: message.edits + 1, pinged: [...message.pinged, ...pinged(sent)] });
      return { channel: message.channel, ts: message.ts, text: message.text };
    },
    "reactions.add"({ channel, timestamp, name }) {
      if (!name) throw new SlackError("invalid_name");
      if (!channel || !timestamp) throw new SlackError("no_item_specified");
      const message = findMessage(channel, timestamp);
      if (!message) throw new SlackError("message_not_found");
      if (message.reactions?.includes(name)) throw new SlackError("already_reacted");
      (message.reactions ??= []).push(name);
      return {};
    },
    "users.info"({ user }) {
      const email = Object.keys(users).find((one) => users[one] === user);
      if (!email) throw new SlackError("user_not_found");
      return { user: { id: user, profile: { email } } };
    },
    "users.lookupByEmail"({ email }) {
      if (!email) throw new SlackError("invalid_arguments");
      if (!Object.hasOwn(users, email)) throw new SlackError("users_not_found");
      return { user: { id: users[email], profile: { email } } };
    },
  };

  function webApi(request) {
    const method = request.path.slice("/api/".length);
    if (!Object.hasOwn(methods, method)) throw new SlackError("unknown_method");
    if (!bearerToken(request)) throw new SlackError("not_authed");
    if (!accepts(tokens, bearerToken(request))) throw new SlackError("invalid_auth");
    const warning = request.headers["content-type"] === "application/json" ? { warning: "missing_charset" } : {};
    return { json: { ok: true, ...methods[method](argumentsOf(request, method)), ...warning } };
  }

  function webhook(request) {
    if (request.path !== WEBHOOK_PATH) throw new SlackError("no_service");
    if (request.method !== "POST" || !isObject(request.json)) throw new SlackError("invalid_payload");
    post(channelNamed("#general"), request.json);
    return { text: "ok" };
  }

  function responseUrl() {
    const path = `${RESPONSES_PATH}${answersLeft.size + 1}/stand-in-response-secret`;
    answersLeft.set(path, 5);
    return server.url + path;
  }

  function respond({ path, method, json: sent }) {
    if (!answersLeft.has(path)) throw new SlackError("expired_url");
    if (answersLeft.get(path) === 0) throw new SlackError("used_url");
    if (method !== "POST" || !isObject(sent)) throw new SlackError("invalid_payload");
    if (![undefined, "ephemeral", "in_channel"].includes(sent.response_type)) throw new SlackError("invalid_payload");
    if (sent.delete_original !== true) checkContent(sent, downloads);
    answersLeft.set(path, answersLeft.get(path) - 1);
    responses.push({ ...sent, pinged: pinged(sent) });
    return { json: { ok: true } };
  }

  const server = await serve(t, (request) => {
    const isApi = request.path.startsWith("/api/");
    try {
      if (request.path.startsWith(RESPONSES_PATH)) return respond(request);
      return isApi ? webApi(request) : webhook(request);
    } catch (error) {
      if (!(error instanceof SlackError)) throw error;
      const { message: code, detail } = error;
      refused.push(code);
      if (!isApi) return { status: WEBHOOK_STATUS[code] ?? 400, text: code };
      return { json: { ok: false, error: code, errors: detail && [detail], response_metadata: detail && { messages: [`[ERROR] ${detail}`] } } };
    }
  });
  const { url } = server;
  return { ...server, apiUrl: `${url}/api`, webhookUrl: url + WEBHOOK_PATH, token: TOKEN, messages, refused, remove, responseUrl, responses };
}
