import { hostdevLines } from '../../src/output/hostdev';
import { numbered } from './host';

/** A domain's XML. Each device is an id, or `[id, type, params]` for one that asks. Its UUID follows from its name. */
export function domainXml(name, devices = [], { uuid = numbered(parseInt(name, 36) || 0), more = '' } = {}) {
  const all = devices.map((device) => [device].flat());
  const requests = all.map(([, type, params], index) =>
    type ? `<m:vgpu alias='ua-vgpu${index}' type='${type}'${params ? ` params='${params}'` : ''}/>` : '',
  );
  const hostdevs = all.map(([id], index) =>
    hostdevLines(id, false).join('').replace('</hostdev>', `<alias name='ua-vgpu${index}'/></hostdev>`),
  );
  const metadata = `<metadata><m:vgpus xmlns:m='urn:mdevctl-ts:vgpus:1'>${requests.join('')}</m:vgpus></metadata>`;
  return `<domain type='kvm'><name>${name}</name><uuid>${uuid}</uuid>${metadata}${more}<devices>${hostdevs.join('')}</devices></domain>\n`;
}
