/** Everything that is settled before a rescue writes anything. */
import { EAGAIN, S_IFREG } from "../../ffi/constants.ts";
import { realpath, type Stat } from "../../ffi/files.ts";
import { lockExclusively } from "../../ffi/io.ts";
import { sectorSize } from "../../ffi/ioctl.ts";
import { refuseNewFileAmongDevices, refuseOnFailingDisk } from "../device/guard.ts";
import { storageOf } from "../device/storage.ts";
import { forgetCache } from "../endpoint/cache.ts";
import { lookAt, openStorage } from "../endpoint/open.ts";
import { peeker } from "../endpoint/peek.ts";
import { type Port, sameFile } from "../endpoint/port.ts";
import { swapped } from "../endpoint/replace.ts";
import { callFailure, dataFailure, Failure, refusal, Status, usageFailure } from "../failure.ts";
import { baseName, folderOf, linkTarget } from "../paths.ts";
import { namedEnd, type RescuePlan } from "../plan.ts";
import type { Span } from "../rescue/map.ts";
import { readMapfile } from "../rescue/mapfile.ts";
import { SectorReader } from "../rescue/reader.ts";
import { type Start, startingPoint, type Volume } from "../rescue/resume.ts";
import type { Watch } from "../tally.ts";
import { minOffset } from "../units.ts";
import { claimOutput } from "./claim.ts";

export interface Setup extends Start {
  readonly reader: SectorReader;
  readonly sector: number;
  readonly domain: Span;
  /** The map that was read. It stays open, so that no other file can take its inode number. */
  readonly mapPort: Port | undefined;
  /** The image as it was found. */
  readonly existing: Port | undefined;
  /** The image, if it is a disk. */
  readonly disk: Port | undefined;
}

const SMALLEST_SECTOR = 512;

/** The same for every spelling of a path, whether or not anything is there yet. */
function canonical(path: string): string {
  const target = linkTarget(path);
  const folder = realpath(folderOf(target));
  if (typeof folder === "number") throw callFailure("open", path, folder);
  return `${folder}/${baseName(target)}`;
}

function refuseMixUps(plan: RescuePlan, source: Port, image: Stat | undefined, map: Stat | undefined): void {
  const clash = (path: string, role: string): Failure => new Failure(Status.refused, path, `is also the ${role}`);
  if (
    image &&
    (sameFile(image, source.stat) || (image.type === S_IFREG && storageOf(image).id === storageOf(source.stat).id))
  )
    throw clash(plan.image, "source");
  if (map && sameFile(map, source.stat)) throw clash(plan.map, "source");
  if ((map && image && sameFile(map, image)) || canonical(plan.map) === canonical(plan.image))
    throw clash(plan.map, "image");
  if (map && map.type !== S_IFREG) throw dataFailure(plan.map, "not a rescue map: not a regular file");
  if (plan.force) return;
  if (!map) refuseNewFileAmongDevices(plan.map);
  if (source.kind !== "disk") return;
  for (const path of [plan.image, plan.map]) refuseOnFailingDisk(source.stat, path);
}

/** Opens for reading the very file that the guards have passed. */
function openChecked(path: string, checked: Stat, watch: Watch): Port {
  const port = openStorage(namedEnd(path), watch);
  if (!sameFile(port.stat, checked)) throw swapped(path);
  return port;
}

function domainOf({ source, skip, length }: RescuePlan, size: bigint): Span {
  if (size > Number.MAX_SAFE_INTEGER)
    throw new Failure(Status.system, source, "larger than the 8 PiB that a rescue can map");
  // An unplugged card and an unattached loop device both look like this.
  if (size === 0n) throw new Failure(Status.system, source, "is empty, or has no medium in it");
  if (skip >= size) throw dataFailure(source, `has only ${size} bytes, so --skip is past its end`);
  const end = minOffset(size, skip + (length ?? size));
  return { start: Number(skip), end: Number(end) };
}

function volumeOf(port: Port, watch: Watch): Volume {
  return { size: Number(port.size), peek: peeker(port, watch) };
}

/** Two rescues into one image would each vouch for bytes that the other has overwritten. */
export function lockImage(port: Port, watch: Watch): Port {
  const result = port.kind === "file" ? lockExclusively(port.fd) : 0;
  if (result === -EAGAIN) throw new Failure(Status.refused, port.name, "is locked by another rescue or program");
  if (result < 0) {
    const text = `could not be locked against a second rescue: ${callFailure("open", undefined, result).message}`;
    watch.notice({ kind: "text", subject: port.name, text });
  }
  return port;
}

export function setUpRescue(plan: RescuePlan, watch: Watch): Setup {
  const source = openStorage({ ...namedEnd(plan.source), trustsCache: !plan.direct }, watch);
  // --no-direct reads through the cache, but must not be given what was in it before.
  if (source.kind === "disk" && !plan.direct) forgetCache(source);
  const size = source.size ?? 0n;
  const domain = domainOf(plan, size);
  const own = source.kind === "disk" ? sectorSize(source.fd) : SMALLEST_SECTOR;
  if (own < 0) throw callFailure("stat", source.name, own);
  const sector = plan.sectorSize ?? own;
  if (source.kind === "disk" && plan.direct && sector % own !== 0) {
    throw usageFailure(
      `--sector-size ${sector}`,
      `not a multiple of the disk's own ${own}, which direct reads need`,
    );
  }
  const imageEnd = namedEnd(plan.image);
  const [imageFound, mapFound] = [lookAt(imageEnd, -1), lookAt(namedEnd(plan.map), -1)];
  refuseMixUps(plan, source, imageFound, mapFound);
  const mapPort = mapFound && openChecked(plan.map, mapFound, watch);
  const file = mapPort && readMapfile(mapPort.fd, plan.map);

  const disk = claimOutput(imageEnd, { force: plan.force, dryRun: plan.dryRun, reach: BigInt(domain.end) }, watch);
  const existing = imageFound && lockImage(openChecked(plan.image, imageFound, watch), watch);
  const agree = disk ? existing && sameFile(disk.stat, existing.stat) : existing?.kind !== "disk";
  if (!agree) throw swapped(plan.image);
  const image = existing && { ...volumeOf(existing, watch), isDisk: disk !== undefined };
  const reader = new SectorReader(source, plan.direct, own, watch);
  const start = startingPoint({ plan, file, image, source: volumeOf(reader.port, watch), sector }, watch);
  if (start.occupied && !disk) throw refusal(plan.image, "is not empty, and no map says that it holds this rescue");
  return { ...start, reader, sector, domain, mapPort, existing, disk };
}
