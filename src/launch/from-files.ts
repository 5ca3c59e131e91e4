/** The entry point for bin/, which passes the name that it was started under before the caller's words. */
import { readBeside } from './beside';
import { launch } from './bundles';

/** What node.sh has kept from Node. Scripts get the caller's environment, so they get these too. */
for (const name of ['NODE_OPTIONS', 'NODE_EXTRA_CA_CERTS']) {
  const saved = process.env[`MDEVCTL_SAVED_${name}`];
  if (saved === undefined) continue;
  process.env[name] = saved;
  delete process.env[`MDEVCTL_SAVED_${name}`];
}

launch(process.argv.slice(2), readBeside, require);
