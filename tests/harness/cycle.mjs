// Cycle's webhooks, which most tests use as their events.

import { createHmac } from "node:crypto";

/** Every bridge has it as `${CYCLE_SECRET}`, and `postCycle` signs with it. */
export const CYCLE_SECRET = "cycle-secret-for-tests";

/** The value of the Cycle-Signature header. */
export function cycleSignature(body, secret = CYCLE_SECRET) {
  return createHmac("sha256", secret).update(body).digest("base64");
}

/** A `value.change` payload. `docId` becomes the event's subject, and so its order key. */
export function valueChange(fields = {}) {
  return {
    type: "value.change",
    id: "value-2",
    value: "In progress",
    previousValueId: "value-1",
    previousValue: "To do",
    propertyId: "property-1",
    property: "Status",
    propertyType: "SINGLE_SELECT",
    docId: "doc-1",
    doctypeId: "doctype-1",
    productId: "product-1",
    ...fields,
  };
}
