// A package's declarations are held as a Map from a path in the package to the text of that file.
import { join, relative } from 'node:path';
import ts from 'typescript';

const OPTIONS = {
  strict: true,
  module: ts.ModuleKind.Preserve,
  lib: ['lib.es2023.d.ts', 'lib.dom.d.ts'],
  types: ['node'],
  typeRoots: [join(import.meta.dirname, '../../node_modules/@types')],
};

const COMMENT = /^\s*(\/\*.*?\*\/|\/\/[^\n]*)\n/gms;

const libraries = new Map();

/** Compiles `files`, a Map like the above with absolute paths, without writing them to disk. */
export function compile(files) {
  const host = ts.createCompilerHost(OPTIONS);
  const { fileExists, getSourceFile } = host;
  host.directoryExists = undefined;
  host.fileExists = (path) => files.has(path) || fileExists(path);
  host.getSourceFile = (path, version) => {
    if (files.has(path)) return ts.createSourceFile(path, files.get(path), version, true);
    if (!libraries.has(path)) libraries.set(path, getSourceFile(path, version));
    return libraries.get(path);
  };
  return ts.createProgram([...files.keys()], OPTIONS, host);
}

export function mount(root, declarations) {
  return new Map([...declarations].map(([path, text]) => [join(root, path), text]));
}

/** Leaves out comments, and every statement that the files `entries` do not lead to. */
export function keepReachable(declarations, entries) {
  const root = '/package';
  const files = mount(root, declarations);
  const program = compile(files);
  const checker = program.getTypeChecker();
  const kept = new Set();

  function keep(node) {
    if (!files.has(node.getSourceFile().fileName)) return;
    if (ts.isSourceFile(node)) {
      for (const statement of node.statements) keep(statement);
      return;
    }
    const statement = ts.findAncestor(node, ({ parent }) => ts.isSourceFile(parent));
    if (kept.has(statement)) return;
    kept.add(statement);
    follow(statement);
  }

  function follow(node) {
    const isExportAll = ts.isExportDeclaration(node) && !node.exportClause;
    const name = isExportAll ? node.moduleSpecifier : ts.isIdentifier(node) && node;
    let symbol = name && checker.getSymbolAtLocation(name);
    while (symbol) {
      symbol.declarations?.forEach(keep);
      symbol = symbol.flags & ts.SymbolFlags.Alias && checker.getImmediateAliasedSymbol(symbol);
    }
    ts.forEachChild(node, follow);
  }

  for (const path of entries) {
    const file = program.getSourceFile(join(root, path));
    if (file) keep(file);
  }
  const reachable = new Map();
  for (const path of [...files.keys()].sort()) {
    const file = program.getSourceFile(path);
    const lines = file.statements
      .filter((statement) => kept.has(statement))
      .map((statement) => `${statement.getText().replace(COMMENT, '')}\n`);
    if (lines.length > 0) reachable.set(relative(root, path), lines.join(''));
  }
  return reachable;
}

/** One text, with each file under a comment that names it. Files that are the same share one. */
export function toText(declarations) {
  const paths = new Map();
  for (const [path, text] of declarations) paths.set(text, [...(paths.get(text) ?? []), path]);
  return [...paths].map(([text, names]) => `// ${names.join(' ')}\n${text}`).join('\n');
}

export function fromText(text) {
  const declarations = new Map();
  for (const section of `\n${text}`.split('\n// ').slice(1)) {
    const [paths, ...lines] = section.split('\n');
    for (const path of paths.split(' ')) declarations.set(path, lines.join('\n'));
  }
  return declarations;
}
