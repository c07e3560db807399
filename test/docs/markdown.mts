// As much of Markdown as the documentation tests need.

/** The page whose blocks are files, each with its name in a comment on the first line. */
export const APP_PAGE = 'docs/how-to/topics-in-an-app.md';

const FENCED = /^( *)(`{3,}|~{3,})(\w*).*\n([\s\S]*?)^ *\2[ \t]*$/gm;

/** The fenced blocks. `serves` says that the comment `<!-- serves -->` comes just before one. */
export function blocksOf(markdown) {
  return Array.from(markdown.matchAll(FENCED), ({ 1: indent, 3: language, 4: code, index }) => {
    const before = markdown.slice(0, index);
    return {
      language,
      code: code.replace(new RegExp(`^${indent}`, 'gm'), ''),
      line: before.split('\n').length,
      serves: before.trimEnd().endsWith('<!-- serves -->'),
    };
  });
}

/** The targets of links and images that have no scheme. */
export function relativeLinksOf(markdown) {
  const prose = markdown.replace(FENCED, '').replace(/`[^`\n]*`/g, '');
  const links = prose.matchAll(/\]\(([^)\s]+)[^)]*\)|^\[[^\]^]+\]: +(\S+)/gm);
  return Array.from(links, (link) => link[1] ?? link[2]).filter((to) => !/^[a-z]+:/.test(to));
}

/** The anchors that GitHub gives to the headings. */
export function anchorsOf(markdown) {
  const seen = new Map();
  return Array.from(markdown.replace(FENCED, '').matchAll(/^#+ +(.*\S)/gm), ([, heading]) => {
    const words = heading.toLowerCase().replace(/[^\p{L}\p{N} _-]/gu, '');
    const anchor = words.replaceAll(' ', '-');
    const repeats = seen.get(anchor) ?? 0;
    seen.set(anchor, repeats + 1);
    return repeats ? `${anchor}-${repeats}` : anchor;
  });
}
