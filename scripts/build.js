// Bundles src/ into dist/: the command, its launcher and the library.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, bundle } from "./build/bundle.js";
import { bundledPackages, notices } from "./build/notices.js";

const dist = (name) => join(ROOT, "dist", name);

const result = await bundle({
  entryPoints: { tssh: "src/cli/main.ts", launch: "src/cli/launch.ts", index: "src/library/index.ts" },
  outdir: "dist",
  external: ["ssh2"],
});
writeFileSync(dist("NOTICES.txt"), notices(bundledPackages(result)));
// Both kinds of module get the one copy, so that `instanceof` holds between them.
writeFileSync(dist("index.js"), 'export * from "./index.cjs";\n');
