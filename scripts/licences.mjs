import { readdirSync, readFileSync } from 'node:fs';

/** The licence texts of the npm packages that the given bundled files come from. */
export function collectLicences(project, inputs) {
  const directories = [...inputs].map((input) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0]).filter(Boolean);
  const sections = [...new Set(directories)].map((directory) => {
    const read = (name) => readFileSync(`${project}${directory}/${name}`, 'utf8');
    const { name, version, license } = JSON.parse(read('package.json'));
    const file = readdirSync(`${project}${directory}`).find((entry) => /^licen[cs]e/i.test(entry));
    if (!file) throw new Error(`${name} is bundled, but has no licence file`);
    return `${name} ${version} (${license})\n\n${read(file).replaceAll('\r', '').trim()}\n`;
  });
  return [...new Set(sections)].sort().join(`\n${'-'.repeat(72)}\n\n`);
}
