// npm runs this after `npm ci`, before `npm pack`, and when it installs from git.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';

// A global install from git runs it without the build tools.
if (!existsSync('node_modules/esbuild')) {
  const flags = ['--global=false', '--prefix', '.', '--ignore-scripts', '--include=dev'];
  execFileSync('npm', ['ci', ...flags], { stdio: 'inherit' });
}
await import('./build.mjs');
