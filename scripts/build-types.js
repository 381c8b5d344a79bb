// Writes the library's type declarations: those that its entry reaches, and no others.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import ts from "typescript";
import { ROOT } from "./build/bundle.js";

const outDir = join(ROOT, "dist/types");
const { compilerOptions } = JSON.parse(readFileSync(join(ROOT, "tsconfig.json"), "utf8"));
const { options } = ts.convertCompilerOptionsFromJson(compilerOptions, ROOT);
const entry = join(ROOT, "src/library/index.ts");
const program = ts.createProgram([entry], {
  ...options,
  typeRoots: [join(ROOT, "node_modules/@types")],
  declaration: true,
  emitDeclarationOnly: true,
  stripInternal: true,
  noEmit: false,
});

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

rmSync(outDir, { recursive: true, force: true });
const reached = new Set([entry]);
for (const path of reached) {
  const { diagnostics } = program.emit(program.getSourceFile(path), (_name, text) => {
    write(join(outDir, relative(join(ROOT, "src"), path)).replace(/\.ts$/, ".d.ts"), text);
    for (const [, name] of text.matchAll(/(?:from |import\()"(\.[^"]*)\.js"/g)) {
      reached.add(join(dirname(path), `${name}.ts`));
    }
  });
  if (diagnostics.length > 0) throw new Error(ts.formatDiagnostics(diagnostics, ts.createCompilerHost(options)));
}
// They describe a CommonJS bundle, which ES modules can import too.
write(join(outDir, "package.json"), '{ "type": "commonjs" }\n');
const reexport = '/// <reference types="node" />\nexport * from "./types/library/index.js";\n';
for (const name of ["index.d.ts", "index.d.cts"]) write(join(ROOT, "dist", name), reexport);
