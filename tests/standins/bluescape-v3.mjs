// Bluescape's v3 GraphQL interface over HTTP: traits, collaborators and createShape. The real schema
// is not published. This one holds what the vendor's documents and examples use.

import { buildSchema } from "graphql";

import { expand, latest } from "./bluescape-workspaces.mjs";
import { coded, execute } from "./graphql.mjs";
import { isObject } from "./server.mjs";

const ELEMENTS = ["Browser", "Canvas", "Document", "Image", "Note", "Stroke", "Text", "Video"];

const MUTATIONS = {
  updateTraits: "updateTraits(workspaceId: String!, id: String!, dryRun: Boolean, input: TraitInput!): JSON",
  addTraits: "addTraits(workspaceId: String!, id: String!, compactOutput: Boolean, input: TraitInput!): JSON",
};

const schemaWith = (traitMutations) => `
  scalar JSON
  interface Element { id: String!  traits: JSON }
  ${ELEMENTS.map((name) => `type ${name} implements Element { id: String!  traits: JSON }`).join("\n")}
  type Shape implements Element { id: String!  traits: JSON  kind: ShapeKind!  text: String }
  enum ShapeKind { Rectangle Ellipse }

  input TraitInput { context: String  vocab: String  content: JSON! }
  input ColorInput { r: Int!  g: Int!  b: Int!  a: Float! }
  input ShapeStyleInput { width: Float  height: Float  strokeWidth: Float  fillColor: ColorInput }
  input TransformInput { x: Float!  y: Float! }
  input CreateShapeInput {
    kind: ShapeKind!  text: String  traits: TraitInput  style: ShapeStyleInput  transform: TransformInput
  }

  type User { id: ID!  email: String!  firstName: String  lastName: String  invitationStatus: String }
  type Group { id: ID! }
  union Collaborator = User | Group
  type Collaboration { collaborator: Collaborator! }
  type Collaborators { results: [Collaboration!]!  totalItems: Int!  prev: String  next: String }
  input PaginationInput { pageSize: Int }
  type Workspace { id: ID!  collaborators(pagination: PaginationInput, cursor: String): Collaborators! }

  type Query {
    elements(workspaceId: String!, id: String): [Element!]!
    workspace(workspaceId: String!): Workspace
  }
  type Mutation {
    createShape(workspaceId: String!, input: CreateShapeInput!): Shape
    ${traitMutations.map((name) => MUTATIONS[name]).join("\n")}
  }`;

function expandInput({ context, vocab, content }) {
  if (context && vocab) throw coded("BAD_USER_INPUT", "give context or vocab, not both");
  if (!isObject(content)) throw coded("BAD_USER_INPUT", "content must be an object");
  try {
    return expand(content, context ?? vocab);
  } catch (error) {
    throw coded("BAD_USER_INPUT", error.message);
  }
}

function view(workspaceId, element) {
  const id = element.history.length > 1 && { "@id": `brn:ws:${workspaceId}:${element.id}` };
  const traits = element.history.length === 0 ? null : { ...id, ...latest(element) };
  return { ...element, __typename: element.type, traits };
}

function collaborator({ email, first_name: firstName, last_name: lastName }, index) {
  return { collaborator: { __typename: email ? "User" : "Group", id: `member-${index}`, email, firstName, lastName } };
}

export function v3({ workspaces, pageSize, traitMutations }) {
  const schema = buildSchema(schemaWith(traitMutations));

  function workspace(id) {
    if (!workspaces.get(id)) throw coded("NOT_FOUND", "Workspace not found");
    return workspaces.get(id);
  }

  function writeTraits({ workspaceId, id, input }) {
    const element = workspace(workspaceId).elements.find((item) => item.id === id);
    if (!element) throw coded("NOT_FOUND", "Element not found");
    if (element.ingestionState !== "complete_success") throw coded("BAD_USER_INPUT", "the element is still being uploaded");
    element.history.push(expandInput(input));
    return view(workspaceId, element).traits;
  }

  function collaborators(members, { pagination, cursor }) {
    if (cursor && pagination) throw coded("BAD_USER_INPUT", "a cursor already holds the page size");
    const first = [0, Math.min(pagination?.pageSize ?? 25, pageSize)];
    const [from, size] = cursor ? JSON.parse(Buffer.from(cursor, "base64url").toString()) : first;
    const next = from + size < members.length ? Buffer.from(`[${from + size},${size}]`).toString("base64url") : null;
    return { results: members.map(collaborator).slice(from, from + size), totalItems: members.length, next };
  }

  const root = {
    elements: ({ workspaceId, id }) =>
      workspace(workspaceId)
        .elements.filter((element) => !id || element.id === id)
        .map((element) => view(workspaceId, element)),
    workspace({ workspaceId }) {
      const { members } = workspace(workspaceId);
      return { id: workspaceId, collaborators: (given) => collaborators(members, given) };
    },
    createShape({ workspaceId, input: { traits, kind, text } }) {
      const id = `shape-${workspace(workspaceId).elements.length + 1}`;
      const history = traits ? [expandInput(traits)] : [];
      return view(workspaceId, workspaces.addElement(workspaceId, id, "Shape", { history, kind, text }));
    },
    updateTraits: writeTraits,
    addTraits: writeTraits,
  };
  return (request) => execute(schema, root, request);
}
