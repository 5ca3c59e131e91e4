import { errorCode, failureWhile, isMissing } from '../common/errors';
import { disk } from '../system/disk';

/** The text of a sysfs file without the white space around it, or undefined if there is no such file. */
export function readValue(path: string): string | undefined {
  try {
    return disk.text(path).trim();
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw failureWhile(`cannot read ${path}`, error);
  }
}

/** What a link holds, or undefined if there is no link. */
export function readLink(path: string): string | undefined {
  try {
    return disk.link(path);
  } catch (error) {
    if (isMissing(error) || errorCode(error) === 'EINVAL') return undefined;
    throw failureWhile(`cannot read ${path}`, error);
  }
}
