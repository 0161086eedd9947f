// Numbers and times, for people.

const NOTHING = "–";
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const whole = new Intl.NumberFormat("en");
const precise = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });

export function count(value) {
  return value === null || value === undefined ? NOTHING : whole.format(value);
}

export function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

export function rate(value) {
  return value === null || value === undefined ? NOTHING : short.format(value);
}

export function duration(seconds) {
  if (seconds === null || seconds === undefined) return NOTHING;
  if (seconds === 0) return "0";
  if (seconds < 0.000995) return `${precise.format(seconds * 1e6)} µs`;
  if (seconds < 0.995) return `${precise.format(seconds * 1e3)} ms`;
  return seconds < 60 ? `${precise.format(seconds)} s` : span(seconds);
}

export function span(seconds, round = Math.floor) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [1, "s"];
  return `${round(Math.max(seconds, 0) / size)} ${unit}`;
}

export function clock(time) {
  return new Date(time * 1000).toLocaleTimeString("en-GB");
}

export function moment(time) {
  const date = new Date(time * 1000);
  const day = date.toLocaleDateString("sv-SE"); // which has the order of ISO 8601
  return `${day} ${date.toLocaleTimeString("en-GB", { timeStyle: "long" })}`;
}
