import com.itextpdf.text.Rectangle;
import com.itextpdf.text.pdf.PdfAnnotation;
import com.itextpdf.text.pdf.PdfReader;
import com.itextpdf.text.pdf.PdfStamper;
import com.itextpdf.text.pdf.security.*;
import java.io.*;
import java.nio.file.*;
import java.security.*;
import java.security.cert.Certificate;
import java.security.cert.X509Certificate;
import java.util.*;
import org.apache.pdfbox.cos.*;
import org.apache.pdfbox.pdmodel.*;
import org.apache.pdfbox.pdmodel.common.PDRectangle;
import org.apache.pdfbox.pdmodel.interactive.annotation.PDAnnotationText;
import org.apache.pdfbox.pdmodel.interactive.digitalsignature.*;
import org.apache.pdfbox.pdmodel.interactive.form.PDField;
import org.bouncycastle.cert.jcajce.JcaCertStore;
import org.bouncycastle.cms.*;
import org.bouncycastle.cms.jcajce.JcaSimpleSignerInfoGeneratorBuilder;

/** PDFBox and iText make files and append to them. Each line of input is a tool, a job and a file. */
public class Writers {
    static PrivateKey key;
    static Certificate[] chain;

    public static void main(String[] arguments) throws Exception {
        Security.addProvider(new org.bouncycastle.jce.provider.BouncyCastleProvider());
        char[] password = "secret".toCharArray();
        KeyStore store = KeyStore.getInstance(new File(arguments[0]), password);
        key = (PrivateKey) store.getKey("signer", password);
        chain = store.getCertificateChain("signer");
        for (Scanner lines = new Scanner(System.in); lines.hasNextLine(); ) {
            String[] words = lines.nextLine().split(" ", 3);
            Path file = Path.of(words[2]);
            ByteArrayOutputStream output = new ByteArrayOutputStream();
            if (words[1].equals("make")) {
                make(words[0], output);
            } else if (words[0].equals("pdfbox")) {
                pdfbox(words[1], Files.readAllBytes(file), output);
            } else {
                itext(words[1], Files.readAllBytes(file), output);
            }
            Files.write(file, output.toByteArray());
            System.out.println("done");
        }
    }

    static void make(String tool, OutputStream output) throws Exception {
        if (tool.equals("itext")) {
            var document = new com.itextpdf.text.Document();
            var writer = com.itextpdf.text.pdf.PdfWriter.getInstance(document, output);
            writer.setFullCompression();
            document.open();
            document.add(new com.itextpdf.text.Chapter("Pay 100", 1));
            writer.addFileAttachment("Invoice", "<invoice/>".getBytes(), null, "invoice.xml");
            document.close();
            return;
        }
        try (PDDocument document = new PDDocument()) {
            PDPage page = new PDPage();
            document.addPage(page);
            try (var content = new PDPageContentStream(document, page)) {
                content.beginText();
                content.setFont(org.apache.pdfbox.pdmodel.font.PDType1Font.HELVETICA, 20);
                content.newLineAtOffset(72, 700);
                content.showText("Pay 100");
                content.endText();
            }
            byte[] profile = java.awt.color.ICC_Profile.getInstance(java.awt.color.ColorSpace.CS_sRGB).getData();
            document.getDocumentCatalog().addOutputIntent(
                    new org.apache.pdfbox.pdmodel.graphics.color.PDOutputIntent(document, new ByteArrayInputStream(profile)));
            document.save(output);
        }
    }

    static void pdfbox(String job, byte[] pdf, OutputStream output) throws Exception {
        try (PDDocument document = PDDocument.load(pdf)) {
            PDDocumentCatalog catalog = document.getDocumentCatalog();
            if (job.equals("fill") || job.equals("overwrite")) {
                PDField field = catalog.getAcroForm(null).getField(job.equals("fill") ? "pdfbox" : "amount");
                field.setValue("250");
                COSDictionary looks = field.getWidgets().get(0).getAppearance().getCOSObject();
                changed(catalog.getCOSObject(), field.getAcroForm().getCOSObject());
                changed(field.getCOSObject(), looks, looks.getCOSStream(COSName.N));
            } else if (job.equals("annotate")) {
                PDAnnotationText note = new PDAnnotationText();
                note.setRectangle(new PDRectangle(200, 150, 20, 20));
                note.setContents("Seen");
                PDPage page = document.getPage(0);
                page.getAnnotations().add(note);
                changed(catalog.getCOSObject(), catalog.getPages().getCOSObject());
                changed(page.getCOSObject());
            } else {
                PDSignature signature = new PDSignature();
                signature.setFilter(PDSignature.FILTER_ADOBE_PPKLITE);
                signature.setSubFilter(PDSignature.SUBFILTER_ADBE_PKCS7_DETACHED);
                document.addSignature(signature, (SignatureInterface) Writers::detachedCms);
            }
            document.saveIncremental(output);
        }
    }

    static void changed(COSUpdateInfo... objects) {
        for (COSUpdateInfo each : objects) {
            each.setNeedToBeUpdated(true);
        }
    }

    static byte[] detachedCms(InputStream data) throws IOException {
        try {
            CMSSignedDataGenerator generator = new CMSSignedDataGenerator();
            generator.addSignerInfoGenerator(
                    new JcaSimpleSignerInfoGeneratorBuilder()
                            .build("SHA256withRSA", key, (X509Certificate) chain[0]));
            generator.addCertificates(new JcaCertStore(List.of(chain)));
            return generator.generate(new CMSProcessableByteArray(data.readAllBytes())).getEncoded();
        } catch (Exception error) {
            throw new IOException(error);
        }
    }

    static void itext(String job, byte[] pdf, OutputStream output) throws Exception {
        PdfReader reader = new PdfReader(pdf);
        Rectangle place = new Rectangle(150, 150, 290, 190);
        if (job.equals("sign")) {
            var look = PdfStamper.createSignature(reader, output, '\0', null, true).getSignatureAppearance();
            look.setVisibleSignature(place, 2, null);
            MakeSignature.signDetached(
                    look, new BouncyCastleDigest(), new PrivateKeySignature(key, "SHA-256", "BC"),
                    chain, null, null, null, 0, MakeSignature.CryptoStandard.CADES);
            return;
        }
        PdfStamper stamper = new PdfStamper(reader, output, '\0', true);
        if (job.equals("fill") || job.equals("overwrite")) {
            stamper.getAcroFields().setField(job.equals("fill") ? "itext" : "amount", "300");
        } else {
            var writer = stamper.getWriter();
            stamper.addAnnotation(PdfAnnotation.createText(writer, place, "Ben", "Seen", false, "Note"), 1);
        }
        stamper.close();
    }
}
