// Takes a name out of a config: its blocks, and its place on Host lines that it shares.
import { isDeepStrictEqual } from "node:util";
import type { Line, Section } from "ssh-config";
import type { Context } from "../../base/context.js";
import { refuse } from "../keywords/row.js";
import type { Directive } from "../lines.js";
import { Outline, isConcrete } from "../survey/outline.js";
import { splitWords } from "../words.js";
import { fileToEdit } from "./add-host.js";
import { Document, GLOBALS_NOTE, indentOf } from "./document.js";
import { rewrite } from "./rewrite.js";

export interface Removal {
  readonly file: string;
  readonly line: number;
  /** False where the block stays for its other names. */
  readonly wholeBlock: boolean;
}

const WORD = /[ \t]*(?:\\[\\"' ]|"(?:\\[\\"']|[^"])*"|'(?:\\[\\"']|[^'])*'|[^ \t"'])+/g;

function patternsOf(directive: Directive | undefined): readonly string[] {
  return directive?.kind === "host" ? directive.patterns : [];
}

function dropName(section: Section, name: string, count: number): void {
  let index = 0;
  const isName = (word: string): boolean => index++ < count && splitWords(word)[0] === name;
  section.value = (section.value as string).replace(WORD, (word) => (isName(word) ? "" : word)).trimStart();
}

/** Its settings, and the comments indented under them. Later comments are about what comes next. */
function ownLines(document: Document, section: Section, path: string): Line[] {
  const lines = [...section.config];
  const margin = indentOf(document.sourceOf(section).text).length;
  const isIndented = (node: Line): boolean => indentOf(document.sourceOf(node).text).length > margin;
  const isSetting = (node: Line): boolean => !document.isBlank(node) && !document.isComment(node);
  const indents = lines.some((node) => isSetting(node) && isIndented(node));
  const stray = lines.find((node, at) => {
    if (!indents || !isSetting(node) || isIndented(node)) return false;
    return (
      document.sourceOf(node).directive?.kind === "include" || lines.slice(0, at).some((each) => document.isBlank(each))
    );
  });
  if (stray !== undefined) {
    const { number, text } = document.sourceOf(stray);
    refuse(
      `${path} line ${number}: "${text}" looks global, but is in the block and would go with it. Move it or indent it.`,
    );
  }
  const last = lines.findLastIndex(isSetting);
  const end = lines.findIndex((node, at) => at > last && !(document.isComment(node) && isIndented(node)));
  return end < 0 ? lines : lines.slice(0, end);
}

/** Whether this is the ending that --add-host gave a block, and no other block needs it now. */
function isSpareEnding(document: Document, rest: readonly Line[], section: Section): Section | undefined {
  const [first, next] = document.sections;
  const texts = [...rest, ...(next ? [next] : [])].map((node) => document.sourceOf(node).text);
  return first === section && isDeepStrictEqual(texts, [GLOBALS_NOTE, "Match all"]) ? next : undefined;
}

/** Gives the lines that went. */
function dropBlock(document: Document, section: Section, path: string): Line[] {
  const own = ownLines(document, section, path);
  const rest = [...section.config].slice(own.length);
  const { holder, end } = document.above(section);
  // One blank line goes with it: the one below, or at the end of the file the one above.
  const isLast = rest.length === 0 && document.tree.at(-1) === section;
  if (document.isBlank(rest[0])) rest.shift();
  else if (isLast && document.isBlank(holder[end - 1])) holder.splice(end - 1, 1);
  const ending = isSpareEnding(document, rest, section);
  const kept = ending ? ending.config : rest;
  const gone = new Set([section, ...(ending ? [ending] : [])]);
  holder.splice(end, 0, ...kept);
  for (const each of gone) document.tree.remove((node) => node === each);
  return [...gone, ...own];
}

function withoutHost(text: string, name: string, path: string, env: Context["env"], removals: Removal[]): string {
  const document = new Document(text, path, env);
  const expected = new Map(document.lines.map((node) => [node, document.sourceOf(node).directive]));
  for (const section of document.sections) {
    const { directive, number } = document.sourceOf(section);
    const patterns = patternsOf(directive);
    if (!patterns.includes(name)) continue;
    const others = patterns.filter((pattern) => pattern !== name);
    const wholeBlock = others.every((pattern) => pattern.startsWith("!"));
    if (wholeBlock) for (const node of dropBlock(document, section, path)) expected.delete(node);
    else {
      dropName(section, name, patterns.length);
      expected.set(section, { kind: "host", patterns: others });
    }
    removals.push({ file: path, line: number, wholeBlock });
  }
  const edited = new Document(document.toString(), path, env);
  const read = edited.lines.flatMap((node) => edited.sourceOf(node).directive ?? []);
  if (!isDeepStrictEqual(read, [...expected.values()].filter(Boolean))) {
    refuse(`${path}: taking ${name} out would change other lines, so nothing was written`);
  }
  return edited.toString();
}

/** Edits each of the user's files that has the name, included ones too. */
export async function removeHost(
  name: string,
  configFile: string | undefined,
  env: Context["env"],
): Promise<Removal[]> {
  const { path } = fileToEdit(configFile);
  const naming = new Outline(path, env).lines.filter(({ line }) => patternsOf(line).includes(name));
  if (!isConcrete(name)) refuse(`"${name}" is a pattern: --remove-host takes one host's name`);
  const all: Removal[] = [];
  for (const file of new Set(naming.map(({ block }) => block.file.path))) {
    let removals: Removal[] = [];
    await rewrite(file, (text) => withoutHost(text, name, file, env, (removals = [])));
    all.push(...removals);
  }
  return all.length > 0 ? all : refuse(`There is no Host ${name} in ${path}`);
}
