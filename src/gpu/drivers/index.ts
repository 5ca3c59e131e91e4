/** Which driver has which card. */
import type { Host } from '../../host/host';
import { type Card, isMadeBy } from '../../sysfs/pci';
import type { DriverSession, GpuDriver, GpuKind, GpuPatience } from './driver';
import { KERNEL_DRIVER } from './kernel';
import { NVIDIA_DRIVER } from './nvidia/driver';

const USUAL_PATIENCE: GpuPatience = { toolSeconds: 30, driverSeconds: 60 };

/** `model` is a card's PCI ids. */
export function driverOf(model: string | null | undefined): GpuDriver {
  return model && isMadeBy({ model }, 'nvidia') ? NVIDIA_DRIVER : KERNEL_DRIVER;
}

/** Undefined for a card that cannot be divided, or whose driver does not offer that. */
export function kindOfCard(host: Host, card: Card): GpuKind | undefined {
  return driverOf(card.model).kinds.find((kind) => kind.matches(host, card));
}

/** The drivers' sessions of one command. */
export class Drivers {
  private readonly sessions = new Map<GpuDriver, DriverSession>();

  constructor(
    readonly host: Host,
    readonly patience = USUAL_PATIENCE,
  ) {}

  of(model: string | null | undefined): DriverSession {
    const driver = driverOf(model);
    const session = this.sessions.get(driver) ?? driver.connect(this.host, this.patience);
    this.sessions.set(driver, session);
    return session;
  }

  forget(): void {
    for (const session of this.sessions.values()) session.forget();
  }
}
