// How src/ becomes one CommonJS file, for the package and for the one-file executable.
import { build } from "esbuild";
import { join } from "node:path";

export const ROOT = join(import.meta.dirname, "../..");

export function bundle(options) {
  return build({
    absWorkingDir: ROOT,
    outExtension: { ".js": ".cjs" },
    bundle: true,
    platform: "node",
    target: "node20",
    format: "cjs",
    // Node's loader of ES modules is slow to start, and a script run from a code cache cannot call it.
    supported: { "dynamic-import": false },
    define: { "import.meta.url": "__filename" },
    // The notices file has them whole.
    legalComments: "none",
    metafile: true,
    logLevel: "warning",
    ...options,
  });
}
