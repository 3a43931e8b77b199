//! Handlebars templates and CEL conditions for hookspan.
