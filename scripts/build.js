// Bundles src/ into dist/: the command, its launcher and the library.
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, bundle } from "./build/bundle.js";
import { bundledPackages, notices } from "./build/notices.js";

const dist = (name) => join(ROOT, "dist", name);
const EXTERNAL = [/^ssh2\//];

// Each part of the command costs a fixed time to load, and more for its size. So what the usual runs need is gathered
// into a few parts, each with all that it imports and that no earlier one has. Every other import() gets its own.
const USUAL_PARTS = {
  start: ["cli/main", "cli/modes/connect", "cli/modes/connect-shared"],
  direct: ["cli/modes/connect-direct", "connector/tcp"],
  secure: ["connector/secure-link", "transport/ciphers/aes-gcm", "transport/kex/ml-kem"],
};
const groups = Object.entries(USUAL_PARTS).map(([name, modules], index, all) => ({
  name,
  priority: all.length - index,
  test: (id) => modules.some((module) => id.endsWith(`/src/${module}.ts`)),
}));

rmSync(dist("cli"), { recursive: true, force: true });
const modules = await Promise.all([
  bundle("src/cli/main.ts", EXTERNAL, {
    dir: dist("cli"),
    entryFileNames: "main.cjs",
    chunkFileNames: "[name]-[hash].cjs",
    codeSplitting: { groups },
    // Names stay, for LogVerbose matches them.
    minify: { compress: false, mangle: false, codegen: { removeWhitespace: true } },
  }),
  bundle("src/cli/launch.ts", [], { file: dist("launch.cjs") }),
  bundle("src/library/index.ts", EXTERNAL, { file: dist("index.cjs"), codeSplitting: false }),
]);
writeFileSync(dist("NOTICES.txt"), notices(bundledPackages(modules.flat())));
// Both kinds of module get the one copy, so that `instanceof` holds between them.
writeFileSync(dist("index.js"), 'export * from "./index.cjs";\n');
