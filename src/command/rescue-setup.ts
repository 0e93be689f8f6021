/** Everything that is settled before a rescue writes anything. */
import { S_IFREG } from "../../ffi/constants.ts";
import { realpath } from "../../ffi/files.ts";
import { sectorSize } from "../../ffi/ioctl.ts";
import { placeOnDisk, refuseNewFileAmongDevices } from "../device/guard.ts";
import { lookAt, openStorage } from "../endpoint/open.ts";
import { peeker } from "../endpoint/peek.ts";
import { type Port, sameFile } from "../endpoint/port.ts";
import { dataFailure, Failure, refusal, Status, usageFailure } from "../failure.ts";
import { baseName, folderOf, linkTarget } from "../paths.ts";
import { namedEnd, type RescuePlan } from "../plan.ts";
import { RescueMap, type Span } from "../rescue/map.ts";
import { SectorReader } from "../rescue/reader.ts";
import { resumedMap, type Volume } from "../rescue/resume.ts";
import type { Watch } from "../tally.ts";
import { claimOutput } from "./claim.ts";
import { loadMapfile } from "./rescue-report.ts";

export interface Setup {
  readonly reader: SectorReader;
  readonly sector: number;
  readonly domain: Span;
  readonly map: RescueMap;
  readonly resumed: boolean;
  /** The image, if it is a disk. */
  readonly disk: Port | undefined;
}

const SMALLEST_SECTOR = 512;

/** The same for every spelling of a path, whether or not anything is there yet. */
function canonical(path: string): string {
  const target = linkTarget(path);
  return `${realpath(folderOf(target))}/${baseName(target)}`;
}

function refuseMixUps(plan: RescuePlan, source: Port): void {
  const [image, map] = [lookAt(namedEnd(plan.image), -1), lookAt(namedEnd(plan.map), -1)];
  const clash = (path: string, role: string): Failure => new Failure(Status.refused, path, `is also the ${role}`);
  if (image && sameFile(image, source.stat)) throw clash(plan.image, "source");
  if (map && sameFile(map, source.stat)) throw clash(plan.map, "source");
  if ((map && image && sameFile(map, image)) || canonical(plan.map) === canonical(plan.image))
    throw clash(plan.map, "image");
  if (map && map.type !== S_IFREG) throw dataFailure(plan.map, "not a rescue map: not a regular file");
  if (plan.force) return;
  if (!map) refuseNewFileAmongDevices(plan.map);
  if (image && source.kind === "disk" && placeOnDisk(image.device).disk === placeOnDisk(source.stat.device).disk) {
    throw refusal(plan.image, "is on the failing disk itself");
  }
}

function domainOf({ source, skip, length }: RescuePlan, size: bigint): Span {
  if (size > Number.MAX_SAFE_INTEGER)
    throw new Failure(Status.system, source, "larger than the 8 PiB that a rescue can map");
  // An unplugged card and an unattached loop device both look like this.
  if (size === 0n) throw new Failure(Status.system, source, "is empty, or has no medium in it");
  const end = length === undefined ? size : skip + length;
  if (skip >= size || end > size)
    throw dataFailure(source, `has ${size} bytes, so the range asked for reaches past its end`);
  return { start: Number(skip), end: Number(end) };
}

function volumeOf(port: Port, watch: Watch): Volume {
  return { size: Number(port.size), peek: peeker(port, watch) };
}

export async function setUpRescue(plan: RescuePlan, watch: Watch): Promise<Setup> {
  const source = openStorage(namedEnd(plan.source), watch);
  const size = source.size ?? 0n;
  const domain = domainOf(plan, size);
  const own = source.kind === "disk" ? sectorSize(source.fd) : SMALLEST_SECTOR;
  const sector = plan.sectorSize ?? own;
  if (source.kind === "disk" && plan.direct && sector % own !== 0) {
    throw usageFailure(
      `--sector-size ${sector}`,
      `not a multiple of the disk's own ${own}, which direct reads need`,
    );
  }
  refuseMixUps(plan, source);
  const file = lookAt(namedEnd(plan.map), -1) ? await loadMapfile(plan.map) : undefined;

  const imageEnd = namedEnd(plan.image);
  const disk = claimOutput(imageEnd, { force: plan.force, dryRun: plan.dryRun, reach: size }, watch);
  const image = lookAt(imageEnd, -1) && volumeOf(openStorage(imageEnd, watch), watch);
  if (!file && image && image.size > 0 && !plan.force) {
    throw refusal(
      plan.image,
      `${disk ? "is a disk" : "is not empty"}, and there is no map that says it is this rescue's image`,
    );
  }
  const reader = new SectorReader(source, plan.direct, own, watch);
  const map = file
    ? resumedMap(plan, file, volumeOf(reader.port, watch), image, sector, watch)
    : new RescueMap(Number(size));
  return { reader, sector, domain, map, resumed: file !== undefined, disk };
}
