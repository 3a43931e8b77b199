// GraphQL over HTTP for the stand-ins. The real `graphql` package parses, validates and executes, so
// a wrong field or variable type is refused as a real server would refuse it.

import { graphql } from "graphql";

/** An error for a resolver to throw, with `extensions.code`. */
export function coded(code, message) {
  return Object.assign(new Error(message), { extensions: { code } });
}

/** The reply of a server that refuses a whole request inside a 200. */
export function errorReply(code, message) {
  return { json: { errors: [{ message, extensions: { code } }] } };
}

export async function execute(schema, rootValue, request) {
  if (request.method !== "POST" || typeof request.json?.query !== "string") {
    return { status: 400, json: { errors: [{ message: "POST a JSON body with a query" }] } };
  }
  const { query: source, variables: variableValues, operationName } = request.json;
  const result = await graphql({ schema, rootValue, source, variableValues, operationName });
  // The round trip gives plain objects, which tests can compare.
  return { status: "data" in result ? 200 : 400, json: JSON.parse(JSON.stringify(result)) };
}
