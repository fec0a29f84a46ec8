// MuPDF appends to a PDF. Arguments: the job, the file, and the signer's keys.
var job = scriptArgs[0], file = scriptArgs[1];
var document = new PDFDocument(file), page = document.loadPage(0);

function widget(name) {
    return page.getWidgets().filter(function (each) { return each.getLabel() === name; })[0];
}

if (job === "annotate") {
    var note = page.createAnnotation("Text");
    note.setRect([200, 150, 220, 170]);
    note.setContents("Seen");
} else if (job === "fill") {
    widget("mupdf").setTextValue("250");
} else {
    widget("mupdf-signature").sign(new PDFPKCS7Signer(scriptArgs[2], "secret"), {showTextName: true});
}
page.update();
document.save(file, "incremental");
