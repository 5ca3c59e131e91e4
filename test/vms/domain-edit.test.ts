import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { withAddresses, withRequests } from '../../src/vms/domain-edit';
import { parseDomain } from '../../src/vms/libvirt';
import { F0, F1, F2 } from '../support/gpus';
import { A, B, fixture } from '../support/host';

const [WRITTEN, ASKING] = ['libvirt-11', 'asking'].map((name) => readFileSync(fixture(`vms/${name}.xml`), 'utf8'));
const wanted = (id, request = {}, alias = undefined) => ({
  ...{ id, alias, isManaged: false },
  request: { type: 'NVIDIA L40S-4Q', params: '', spread: false, ...request },
});
const askedBy = (xml) => parseDomain(xml).devices.filter(({ request }) => request);

test('a new request is laid out as the domain is', () => {
  const xml = '<domain>\n  <name>a</name>\n  <vcpu>1</vcpu>\n  <devices/>\n</domain>\n';
  expect(withRequests(xml, [wanted(F0, { params: 'a=1', spread: true })])).toBe(`<domain>
  <name>a</name>
  <metadata>
    <mdevctl:vgpus xmlns:mdevctl="urn:mdevctl-ts:vgpus:1">
      <mdevctl:vgpu alias="ua-vgpu0" type="NVIDIA L40S-4Q" params="a=1" policy="spread"/>
    </mdevctl:vgpus>
  </metadata>
  <vcpu>1</vcpu>
  <devices>
    <hostdev mode='subsystem' type='pci' managed='no'>
      <source>
        <address domain='0x0000' bus='0x41' slot='0x00' function='0x4'/>
      </source>
      <alias name='ua-vgpu0'/>
    </hostdev>
  </devices>
</domain>
`);
});

const STYLES = [
  ['as written', (xml) => xml],
  ['with CRLF and a byte-order mark', (xml) => `\ufeff${xml.replaceAll('\n', '\r\n')}`],
  ['with tabs', (xml) => xml.replaceAll('  ', '\t')],
  ['on one line', (xml) => xml.replace(/\n */g, '')],
  ['with double quotes and odd spaces', (xml) => xml.replace(/='([^']*)'/g, ' = "$1" ')],
  ['with comments, CDATA and emoji', (xml) => xml.replace('<os>', '<!-- <devices> 😀 --><x><![CDATA[<a/>]]></x>$&')],
  ['with another prefix', (xml) => xml.replace(/mdevctl(?=[:=])/g, 'ns0')],
];

describe.each(STYLES)('a domain %s', (_, styled) => {
  const [plain, asking] = [styled(WRITTEN), styled(ASKING)];
  const two = [wanted(F1, { params: `a="<&>'é😀"` }), wanted(B, { type: 'GRID T4-2Q', spread: true })];

  test('gets requests, keeps them at a second run, and is as it was once they are cleared', () => {
    const xml = withRequests(plain, two);
    expect(askedBy(xml)).toMatchObject(two.map((each, at) => ({ ...each, alias: `ua-vgpu${at}` })));
    expect(withRequests(xml, askedBy(xml))).toBe(xml);
    expect(withRequests(xml, [])).toBe(plain);
    expect(/[^\r]\n/.test(xml)).toBe(/[^\r]\n/.test(plain));
  });

  test('changes in nothing but the address', () => {
    const moved = withAddresses(asking, new Map([['ua-vgpu0', '0000:b1:00.4']]));
    expect(moved).toBe(asking.replace('0x41', '0xb1'));
  });

  test('changes in nothing but the type', () => {
    const [{ request }] = askedBy(asking);
    const changed = withRequests(asking, [wanted(F0, { ...request, type: 'NVIDIA L40S-8Q' }, 'ua-vgpu0')]);
    expect(changed).toBe(asking.replace('4Q', '8Q'));
  });

  test("keeps a device's place in the guest when it becomes an mdev and a function again", () => {
    const [before] = askedBy(asking);
    const asMdev = withRequests(asking, [{ ...before, id: B }, wanted(F2)]);
    expect(askedBy(asMdev).map(({ id }) => id)).toEqual([B, F2]);
    expect(asMdev).toMatch(/mdev.*vfio-pci[^]*bbbb[^]*ua-vgpu0[^]*0x05/);
    expect(withRequests(asMdev, [before]).replace(/\s/g, '')).toBe(asking.replace(/\s/g, ''));
  });

  test('keeps foreign metadata and devices when it is cleared', () => {
    const cleared = withRequests(asking, []);
    expect(parseDomain(cleared).devices.map(({ id }) => id)).toEqual([A, F1]);
    expect([cleared.includes('libosinfo:os'), cleared.includes('vgpu')]).toEqual([true, false]);
  });
});

test.each([
  '<domain><name>a</name></domain>',
  '<domain><name>a</name><metadata/><devices /></domain>',
  '<domain><devices></devices><metadata> </metadata><name>a</name></domain>',
  '<domain><name>a</name><metadata><vgpus xmlns="urn:mdevctl-ts:vgpus:1"/></metadata></domain>',
  '<domain xmlns:mdevctl="other"><name>a</name><metadata><mdevctl:vgpus/></metadata></domain>',
  '<domain><name>a</name><metadata><vgpus xmlns="urn:mdevctl-ts:vgpus:1"><vgpu alias="x"/><vgpu/></vgpus></metadata></domain>',
])('%s can be made to ask', (xml) => {
  expect(parseDomain(withRequests(xml, [wanted(F0)]))).toMatchObject({
    devices: [wanted(F0, {}, 'ua-vgpu0')],
    faults: [],
  });
});

test("an alias of the user's own is neither taken nor removed", () => {
  const own = ASKING.replace(/\n *<mdevctl:vgpus[^]*vgpus>/, '');
  const xml = withRequests(own, [wanted(F2)]);
  expect([askedBy(xml), withRequests(xml, [])]).toMatchObject([[{ alias: 'ua-vgpu1' }], own]);
});

test('a comment keeps the metadata that holds it', () => {
  const xml = '<domain><name>a</name><metadata><!-- mine --></metadata><devices></devices></domain>';
  expect(withRequests(withRequests(xml, [wanted(A)]), [])).toBe(xml);
});

test('a request that is there twice is mended, and two devices with its alias are refused', () => {
  expect(withRequests(ASKING.replace(/\n *<mdevctl:vgpu .*/, '$&$&'), askedBy(ASKING))).toBe(ASKING);
  expect(() => withRequests(ASKING.replace('</source>', "$&<alias name='ua-vgpu0'/>"), [])).toThrow('two <hostdev>');
});
