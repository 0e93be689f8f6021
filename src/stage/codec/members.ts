/** Which file of an archive is wanted. */
import { copyMemory } from "../../../ffi/memory.ts";
import { allocate, type Emit } from "../../base/memory.ts";
import { baseName } from "../../base/paths.ts";
import { escaped } from "../../base/quote.ts";
import { MiB } from "../../base/units.ts";
import type { Stage } from "../stage.ts";
import { BadStream } from "./codec.ts";

export interface Member {
  readonly name: string;
  readonly size: number;
}

/** Is given the files of an archive in turn: a name, and then its bytes. */
export interface Members extends Stage {
  begin(name: string): void;
}

/** A file up to this size gives way to a larger one, unless it is named as an image. */
export const SMALL_MEMBER: number = MiB;

const MOST_LISTED = 10;

/** Folders, and the attribute files that macOS adds, are not content. */
function isContent(name: string): boolean {
  return !/\/$|(^|\/)__MACOSX\//.test(name);
}

/** False for what publishers put beside an image, whatever its size. */
export function mayBeImage({ name, size }: Member): boolean {
  const hidden = /^(\._.*|\.DS_Store|Thumbs\.db|desktop\.ini)$/is;
  const document = /^(readme|licen[cs]e|copying|changelog|notice|\w*sums?)$/i;
  const suffix = /\.(txt|md|pdf|html?|rtf|docx?|json|xml|ya?ml|bmap|sha\d*|md5|sig|asc|png|jpe?g|exe|dll|bat|sh)$/i;
  return size > 0 && isContent(name) && ![hidden, document, suffix].some((form) => form.test(baseName(name)));
}

export function isLikelyImage(member: Member): boolean {
  return mayBeImage(member) && (member.size > SMALL_MEMBER || /\.(img|iso|raw|bin|wic|dd)$/i.test(member.name));
}

function listed(members: readonly Member[]): string {
  const names = members.slice(0, MOST_LISTED).map(({ name }) => `'${escaped(name)}'`);
  return names.join(", ") + (members.length > MOST_LISTED ? ` and ${members.length - MOST_LISTED} more` : "");
}

/** Thrown where an archive is sound, but it is not plain which of its files to take. */
export class NoOneImage extends BadStream {}

export function imageAmong<Listed extends Member>(members: readonly Listed[]): Listed {
  const likely = members.filter(isLikelyImage);
  const candidates = likely.length > 0 ? likely : members.filter(mayBeImage);
  const [image, other] = candidates;
  if (image && !other) return image;
  const files = members.filter(({ name }) => isContent(name));
  if (!image)
    throw new NoOneImage(files.length > 0 ? `it holds no image, only ${listed(files)}` : "it holds no file");
  throw new NoOneImage(
    `it holds more than one file that may be the image: ${listed(candidates)}; unpack the one you want first`,
  );
}

/** Passes on the one file that there must be. */
export function onlyMember(emit: Emit): Members {
  let found = false;
  let wanted = false;
  return {
    begin: (name) => {
      wanted = isContent(name);
      if (wanted && found) throw new BadStream("it holds more than one file; unpack the one you want first");
      found ||= wanted;
    },
    push: (at, length) => {
      if (wanted) emit(at, length);
    },
    drain: () => {
      if (!found) throw new BadStream("it holds no file");
    },
  };
}

/** Passes on the file that `imageAmong` picks. Sizes may come only after the data, so what is small is held back. */
export function imageMember(emit: Emit): Members {
  const members: { name: string; size: number }[] = [];
  const reading = allocate(SMALL_MEMBER);
  const kept = allocate(SMALL_MEMBER);
  let best: Member | undefined;

  const keepLast = (): void => {
    const last = members.at(-1);
    if (!last || !mayBeImage(last) || (best && (isLikelyImage(best) || !isLikelyImage(last)))) return;
    best = last;
    if (last.size <= SMALL_MEMBER) copyMemory(kept, reading, last.size);
  };

  return {
    begin: (name) => {
      keepLast();
      members.push({ name, size: 0 });
    },
    push: (at, length) => {
      const member = members.at(-1);
      if (!member) throw new Error("data outside a member");
      const before = member.size;
      member.size += length;
      if (!mayBeImage(member)) return;
      if (member.size <= SMALL_MEMBER) {
        copyMemory(reading + before, at, length);
        return;
      }
      if (before <= SMALL_MEMBER && imageAmong(members) === member && before > 0) emit(reading, before);
      emit(at, length);
    },
    drain: () => {
      keepLast();
      const { size } = imageAmong(members);
      if (size <= SMALL_MEMBER) emit(kept, size);
    },
  };
}
