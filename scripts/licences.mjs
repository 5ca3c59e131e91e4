import { readdirSync, readFileSync } from 'node:fs';

/** The licence texts of the npm packages that the given bundled files come from. */
export function collectLicences(project, inputs) {
  const directories = [...inputs].map((input) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0]).filter(Boolean);
  const sections = [...new Set(directories)].map((directory) => {
    const read = (name) => readFileSync(`${project}${directory}/${name}`, 'utf8');
    const { name, version, license, author } = JSON.parse(read('package.json'));
    const file = readdirSync(`${project}${directory}`).find((entry) => /^licen[cs]e/i.test(entry));
    if (!file && !(license && author)) throw new Error(`${name} is bundled, but names no licence`);
    const text = file
      ? read(file).replaceAll('\r', '').trim()
      : `By ${author}. Its package names the licence, and has no text of it.`;
    return `${name} ${version} (${license})\n\n${text}\n`;
  });
  return [...new Set(sections)].sort().join(`\n${'-'.repeat(72)}\n\n`);
}
