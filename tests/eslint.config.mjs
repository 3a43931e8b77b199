// Run from the top of the repository: eslint --config tests/eslint.config.mjs .

import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/target/", "tests/.tools/"] },
  js.configs.recommended,
  { rules: { eqeqeq: ["error", "smart"], "no-var": "error", "prefer-const": "error" } },
  { files: ["tests/**", "deploy/**"], languageOptions: { globals: globals.node } },
  // The console, and the functions that its tests hand to the browser.
  { files: ["crates/**", "tests/e2e/console*"], languageOptions: { globals: globals.browser } },
];
