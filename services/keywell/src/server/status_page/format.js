// Numbers as text, in the page's language rather than the browser's.

/** @param {Intl.NumberFormatOptions} options */
const formatter = (options) => new Intl.NumberFormat("en", options).format;

export const whole = formatter({ maximumFractionDigits: 0 });
export const brief = formatter({ notation: "compact", maximumSignificantDigits: 3 });
const threeDigits = formatter({ maximumSignificantDigits: 3 });

/** @param {number} value */
export const measured = (value) => (value < 100 ? threeDigits(value) : whole(value));

/** Rounded down, so that 100% means all. */
export const percent = formatter({ style: "percent", maximumFractionDigits: 1, roundingMode: "floor" });

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} count */
export function bytes(count) {
  const units = ["KiB", "MiB", "GiB"];
  const index = units.findLastIndex((_, index) => count >= 1024 ** (index + 1));
  return index < 0 ? counted(count, "byte") : `${measured(count / 1024 ** (index + 1))} ${units[index]}`;
}

/** @param {number} seconds Shown in the largest unit of which it has at least two. */
export function period(seconds) {
  const units = Object.entries({ day: 86400, hour: 3600, minute: 60 });
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["second", 1];
  return counted(Math.floor(seconds / size), unit);
}
