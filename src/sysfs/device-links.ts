import { basename, dirname, resolve } from 'node:path';
import type { RunningDevice } from '../common/device';
import { isParentName, isTypeId, type ParentName, type TypeId, type Uuid } from '../common/names';
import { disk } from '../system/disk';
import { namesIn } from '../system/files';
import { readLink } from './read';

/** The directory that holds a parent's running devices. */
interface Home {
  readonly parent: ParentName;
  readonly directory: string;
  /** By the text of the link to each. */
  readonly types: Map<string, TypeId>;
  isListed: boolean;
}

/**
 * Tells a device's parent and type from its two links. It remembers what it has checked, so it is good for one listing.
 */
export class DeviceLinks {
  private readonly homesByLink = new Map<string, Home>();
  private readonly homesByUuid = new Map<string, Home>();

  constructor(private readonly busDirectory: string) {}

  /** A device that lacks either link is being created or removed, and counts as not running. */
  follow(uuid: Uuid): RunningDevice | undefined {
    const known = this.homesByUuid.get(uuid);
    const home = known ?? this.findHome(uuid);
    if (!home) return undefined;
    const path = `${known?.directory ?? this.busDirectory}/${uuid}/mdev_type`;
    const link = readLink(path);
    if (link === undefined) return undefined;
    let type = home.types.get(link);
    if (type === undefined) {
      const name = basename(link);
      if (!isTypeId(name) || !disk.exists(path)) return undefined;
      home.types.set(link, (type = name));
    }
    return { uuid, parent: home.parent, type };
  }

  private findHome(uuid: Uuid): Home | undefined {
    const link = readLink(`${this.busDirectory}/${uuid}`);
    if (link === undefined) return undefined;
    const above = dirname(link);
    let home = this.homesByLink.get(above);
    if (!home) {
      const parent = basename(above);
      if (!isParentName(parent)) return undefined;
      home = { parent, directory: resolve(this.busDirectory, above), types: new Map(), isListed: false };
      this.homesByLink.set(above, home);
    } else if (!home.isListed) {
      // One listing spares a link for each further device. Many parents have only one, so it waits for the second.
      for (const name of namesIn(home.directory)) this.homesByUuid.set(name, home);
      home.isListed = true;
    }
    return home;
  }
}
