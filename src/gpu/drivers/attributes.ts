import { type AttributeName, isUuid } from '../../common/names';
import type { Vgpu } from '../../common/vgpu';
import type { Host } from '../../host/host';
import { refusal } from '../../sysfs/explain';

/** Writes a file of a running vGPU, be that a mediated device or a VF. */
export async function writeVgpuAttribute(
  host: Host,
  { id, parent, type }: Vgpu,
  name: AttributeName,
  value: string,
): Promise<void> {
  if (isUuid(id)) return type && host.lifecycle.setAttribute({ uuid: id, parent, type }, { name, value });
  await host.pci.write(id, name, value).catch((error: unknown) => {
    throw refusal(`the value ${JSON.stringify(value)} for ${name}`, error);
  });
}
