//! Reads hookspan pipeline files into a tree with positions, and reports their mistakes.
