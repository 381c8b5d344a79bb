// Bundles src/ into dist/.
import { build } from "esbuild";
import { join } from "node:path";

await build({
  absWorkingDir: join(import.meta.dirname, ".."),
  entryPoints: { tssh: "src/cli/main.ts" },
  outdir: "dist",
  outExtension: { ".js": ".cjs" },
  bundle: true,
  platform: "node",
  target: "node20",
  format: "cjs",
  // These two load native code from their own folders.
  external: ["koffi", "ssh2"],
  define: { "import.meta.url": "__filename" },
  logLevel: "warning",
});
