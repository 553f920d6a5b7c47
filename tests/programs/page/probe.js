// Appended to a page from `trace show`. Uses it as a person would, and leaves what it saw in the document.
{
  const surface = document.querySelector("canvas");
  const details = () => document.getElementById("details").innerText;
  const press = (key) => dispatchEvent(new KeyboardEvent("keydown", { key }));
  const pixels = () => surface.getContext("2d").getImageData(0, 0, surface.width, surface.height).data;

  // The first pixel that has a colour of the style sheet, or null.
  const spot = (name) => {
    const hex = getComputedStyle(surface).getPropertyValue(`--${name}`).trim();
    const wanted = [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
    const data = pixels();
    for (let offset = 0; offset < data.length; offset += 4) {
      if (wanted.every((value, channel) => Math.abs(data[offset + channel] - value) < 8)) {
        return { x: (offset / 4) % surface.width, y: Math.floor(offset / 4 / surface.width) };
      }
    }
    return null;
  };
  const pointer = (type, { x, y }) => {
    const { left, top } = surface.getBoundingClientRect();
    surface.dispatchEvent(new PointerEvent(type, { clientX: left + x, clientY: top + y, bubbles: true }));
  };

  const seen = { opened: details(), arrows: spot("arrow") !== null };
  const failure = spot("failure");
  pointer("pointerdown", failure);
  pointer("pointermove", { x: failure.x, y: failure.y + 20 });
  pointer("pointerup", { x: failure.x, y: failure.y + 20 });
  seen.dragged = spot("failure").y - failure.y;

  press("Home");
  seen.failureAtTop = spot("failure") !== null;
  const box = document.getElementById("search");
  box.value = "2@3";
  box.dispatchEvent(new KeyboardEvent("keydown", { key: "Enter", bubbles: true }));
  seen.found = details();
  press("n");
  seen.next = details();

  press("0");
  seen.failureInWhole = spot("failure") !== null;
  const mark = spot("failure");
  pointer("pointerdown", mark);
  pointer("pointerup", mark);
  seen.clicked = details();
  seen.injected = document.querySelectorAll("img").length + Number("injected" in window);

  const report = document.body.appendChild(document.createElement("output"));
  report.textContent = JSON.stringify(seen).replace(/[<>&]/g, (mark) => `\\u00${mark.charCodeAt(0).toString(16)}`);
}
